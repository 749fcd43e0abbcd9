"""Steps of a server's clock, and partitions between servers. faults.c carries them out."""

import atexit
import functools
import itertools
import mmap
import shutil
import struct
import subprocess
import sys
import tempfile
from pathlib import Path

AVAILABLE = sys.platform == "linux" and shutil.which("cc") is not None
NEEDS = "needs Linux and a C compiler"

OPEN, SILENT, RESET = range(3)
_CLOCK = struct.Struct("q")


@functools.cache
def _library():
    directory = tempfile.mkdtemp(prefix="dlock-faults-")
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    source, library = Path(__file__).with_suffix(".c"), f"{directory}/faults.so"
    subprocess.run(["cc", "-O1", "-shared", "-fPIC", "-o", library, source], check=True)
    return library


class Controls:
    """One server's. They last across its restarts."""

    def __init__(self, directory):
        path = directory / "faults"
        path.write_bytes(bytes(_CLOCK.size + 65536))
        with path.open("r+b") as file:
            self._shared = mmap.mmap(file.fileno(), 0)
        self.environment = {"LD_PRELOAD": _library(), "DLOCK_TEST_FAULTS": str(path)}
        self.clock_offset = 0.0

    def step_clock(self, seconds):
        self.clock_offset += seconds
        # One aligned store, so that the server never reads half of it.
        memoryview(self._shared)[: _CLOCK.size].cast("q")[0] = round(self.clock_offset * 1e6)

    def set_link(self, other, state):
        for port in (other.port, getattr(other, "bus_port", other.port)):
            self._shared[_CLOCK.size + port] = state


def partition(these, those, state=SILENT):
    """Parts two sets of servers. Clients still reach both. `state=OPEN` heals it."""
    for one, other in itertools.product(these, those):
        one.faults.set_link(other, state)
        other.faults.set_link(one, state)
