"""Finding what a process has started, however far down. Only Linux can tell."""

import contextlib
import os
import sys
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36


def _adopt_orphans() -> bool:
    """Keeps every descendant below this process. False if they cannot be traced here."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError):
            import ctypes

            adopts = ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1)) == 0
            # /proc may be missing, or be that of another pid namespace.
            return bool(adopts) and Path("/proc/self").readlink().name == str(os.getpid())
    return False


def _stat(pid: int) -> list[bytes]:
    """The fields after the name: state, parent, group, session and so on."""
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()


class Descendants:
    """Those that this process starts from now on, and that stay in its session.

    timeout(1) and shells make groups of their own. Only a new session means to get away.
    """

    def __init__(self, job: int) -> None:
        self.traceable = _adopt_orphans()
        self._spared = {job, os.getpgrp()}
        # After `helper & exec dlock ...` there are children that are not the command's.
        self._strangers: dict[int, int] = {}
        self._strangers = self._scan()
        self._spared.update(self._strangers.values())

    def groups(self) -> set[int]:
        return set(self._scan().values()) - self._spared

    def are_gone(self) -> bool:
        # A scan can miss a process that forks and exits under it, so it is made twice.
        return not (self.groups() or self.groups())

    def _scan(self) -> dict[int, int]:
        """The group of each one that is alive."""
        found, session = {}, os.getsid(0)
        for pid in map(int, filter(str.isdigit, self._listing())):
            with contextlib.suppress(OSError, IndexError):
                if os.getsid(pid) == session:  # far cheaper than to read about every process
                    fields = _stat(pid)
                    dead = fields[0] == b"Z" and fields[17] == b"1"  # with no thread left
                    if int(fields[3]) == session and not dead and self._is_ours(pid):
                        found[pid] = int(fields[2])
        return found

    def _listing(self) -> list[str]:
        if self.traceable:
            with contextlib.suppress(ChildProcessError):
                os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)  # is there any child?
                return os.listdir("/proc")  # noqa: PTH208 (a Path for each would double the cost)
        return []

    def _is_ours(self, pid: int) -> bool:
        line = [pid]
        while line and line[-1] and line[-1] not in self._strangers:
            try:
                parent = int(_stat(line[-1])[1])
            except (FileNotFoundError, ProcessLookupError, IndexError):
                ended = line.pop()  # so its child has a new parent, unless /proc is hiding it
                if line and int(_stat(line[-1])[1]) == ended:
                    return False
                continue
            if parent == os.getpid():
                return True
            line.append(parent)
        return False
