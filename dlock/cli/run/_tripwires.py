"""Having Linux kill process groups when the warden dies, should dlock have died with it."""

import contextlib
import fcntl
import os
import signal
import sys
import time

from dlock.cli.run._descendants import Descendants
from dlock.cli.run._family import signal_group
from dlock.cli.run._timing import now

_PAUSE = 0.2  # between searches for new groups
_SHARE = 0.01  # of a core, which is the most that they may take
_MOST = 100  # each takes two file descriptors, and the search must not run out


class Tripwire:
    """A pipe that nobody uses. When one end closes, the other's owner is signalled.

    Unlike PR_SET_PDEATHSIG, that reaches a whole group.
    """

    def __init__(self) -> None:
        self._ends = os.pipe()

    def arm(self, group: int) -> None:
        if sys.platform == "linux":
            for end in self._ends:
                with contextlib.suppress(OSError):  # not in every sandbox
                    fcntl.fcntl(end, fcntl.F_SETOWN, -group)
                    fcntl.fcntl(end, fcntl.F_SETSIG, signal.SIGKILL)
                    fcntl.fcntl(end, fcntl.F_SETFL, os.O_ASYNC)

    def close(self) -> None:
        for end in self._ends:
            os.close(end)


class Tripwires:
    """One for each group that the command makes. Nothing announces those, so it has to look."""

    def __init__(self, descendants: Descendants) -> None:
        self._descendants = descendants
        self._armed: dict[int, Tripwire] = {}
        self._due = now() + _PAUSE  # a short command pays nothing

    def tend(self) -> None:
        if now() < self._due:
            return
        start = time.process_time()
        for group in [group for group in self._armed if not signal_group(group, 0)]:
            self._armed.pop(group).close()
        for group in sorted(self._descendants.groups() - set(self._armed)):
            if len(self._armed) < _MOST:
                with contextlib.suppress(OSError):
                    self._armed[group] = Tripwire()
                    self._armed[group].arm(group)
        self._due = now() + max(_PAUSE, (time.process_time() - start) / _SHARE)
