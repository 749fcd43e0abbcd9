"""The command and all that it has started, as the warden sees them."""

import contextlib
import os
import sys
from collections import defaultdict
from pathlib import Path

_PR_SET_CHILD_SUBREAPER = 36


def adopt_orphans() -> bool:
    """Keeps every descendant below this process. False if they cannot be traced here."""
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError):
            import ctypes

            adopts = ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1)) == 0
            # /proc may be missing, or be that of another pid namespace.
            return bool(adopts) and Path("/proc/self").readlink().name == str(os.getpid())
    return False


def _descendant_groups() -> set[int]:
    """timeout(1) and shells make groups of their own. Only a new session means to get away."""
    children: defaultdict[int, list[tuple[int, int, bool]]] = defaultdict(list)
    session = os.getsid(0)
    for entry in Path("/proc").iterdir():
        if entry.name.isdigit():
            with contextlib.suppress(OSError, IndexError):
                fields = (entry / "stat").read_bytes().rpartition(b")")[2].split()
                dead = fields[0] == b"Z" and fields[17] == b"1"  # with no thread left
                counts = int(fields[3]) == session and not dead
                children[int(fields[1])].append((int(entry.name), int(fields[2]), counts))
    groups, parents = set(), [os.getpid()]
    while parents:
        for pid, group, counts in children.pop(parents.pop(), ()):
            parents.append(pid)
            if counts:
                groups.add(group)
    return groups


def signal_group(group: int, number: int) -> bool:
    """Whether the group exists."""
    try:
        os.killpg(group, number)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


class Family:
    def __init__(self, leader: int, traceable: bool, job: int) -> None:
        self.leader, self._traceable = leader, traceable
        self._spared = {job, os.getpgrp()}
        self._childless = False
        self.status: int | None = None  # the leader's, or minus the signal that ended it
        self.stopped = False

    def reap(self) -> int | None:
        """Returns the signal that has just stopped the leader, if one has."""
        stop = None
        try:
            while (news := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
                pid, status = news
                if pid == self.leader:
                    self.stopped = os.WIFSTOPPED(status)
                    stop = os.WSTOPSIG(status) if self.stopped else None
                    if os.WIFEXITED(status) or os.WIFSIGNALED(status):
                        self.status = os.waitstatus_to_exitcode(status)
        except ChildProcessError:
            self._childless = True
        return stop

    def is_gone(self) -> bool:
        if self.status is None:
            return False
        if signal_group(self.leader, 0) and not self._traceable:
            return False
        # A scan can miss a process that forks and exits under it, so it is made twice.
        return not (self._groups() or self._groups())

    def signal(self, *numbers: int) -> None:
        for number in numbers:  # first, because a scan takes time
            signal_group(self.leader, number)
        for group in self._groups() - {self.leader}:
            for number in numbers:
                signal_group(group, number)

    def _groups(self) -> set[int]:
        if self._childless or not self._traceable:
            return set()
        return _descendant_groups() - self._spared
