"""The app for uWSGI. Run as a program, it is the `uwsgi` command, which pyuwsgi has no `-m` for."""

import re
import sys
import threading
import time
from pathlib import Path


def _other_threads():
    """The state of each, and how often it has run. Only Linux tells."""
    own = str(threading.get_native_id())
    files = [file for file in Path("/proc/self/task").glob("*/status") if file.parent.name != own]
    return re.findall(r"(?:State|ctxt_switches):\s*(\w+)", "".join(map(Path.read_text, files)))


def _at_rest():
    before = _other_threads()
    time.sleep(0.02)
    return "R" not in before and _other_threads() == before


if __name__ == "__main__":
    import pyuwsgi

    pyuwsgi.run(sys.argv[1:])
else:
    # uWSGI does not reset the GIL in a worker, which hangs if any thread was using it at the fork.
    # So no timer of dlock's may be due between the end of this import and the last fork.
    from dlock._session.table import LISTEN_AFTER
    from dlock._transport import subscriber

    subscriber.SWEEP_EVERY = subscriber.PING_AFTER

    from counter import wsgi  # noqa: F401

    from support.waiting import eventually

    time.sleep(2 * LISTEN_AFTER)
    eventually(_at_rest)
