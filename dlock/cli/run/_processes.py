"""The command and all that it has started: finding those processes, and signalling them.

Linux lets us trace every descendant. Elsewhere, only the command's own process group is reached.
"""

import contextlib
import fcntl
import os
import signal
import sys
import time
from pathlib import Path

from dlock.cli.run._timing import now

POLL_INTERVAL = 0.02  # SIGCHLD tells of a child's exit, but a grandchild's has to be polled for

_PR_SET_CHILD_SUBREAPER = 36
_SCAN_INTERVAL = 0.2  # the least time between scans for new process groups
_SCAN_CPU_SHARE = 0.01  # the most of one core that those scans may use
_MAX_SWITCHES = 100  # each uses two file descriptors, and a scan needs some left to read /proc


def _become_subreaper() -> bool:
    """Have orphaned descendants become children of this process, and not of init.

    Returns whether descendants can now be traced through /proc.
    """
    if sys.platform == "linux":
        with contextlib.suppress(ImportError, OSError):
            import ctypes

            adopts = ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, ctypes.c_ulong(1)) == 0
            # /proc may be missing, or be that of another pid namespace.
            return bool(adopts) and Path("/proc/self").readlink().name == str(os.getpid())
    return False


def _stat(pid: int) -> list[bytes]:
    """The fields of /proc/PID/stat after the name: state, parent, group, session and so on."""
    return Path(f"/proc/{pid}/stat").read_bytes().rpartition(b")")[2].split()


class Descendants:
    """The processes that descend from this one, start from now on, and stay in its session.

    timeout(1) and shells put their children in new process groups, and those are still part of
    the command. A process that starts a new session means to be a daemon, and is left alone.
    """

    def __init__(self, job_group: int) -> None:
        self.traceable = _become_subreaper()
        self._excluded_groups = {job_group, os.getpgrp()}
        # After `helper & exec dlock ...`, dlock has children that the command did not start.
        # `_scan` leaves out what is in `_inherited`, so that has to be empty for the first scan.
        self._inherited: dict[int, int] = {}
        self._inherited = self._scan()
        self._excluded_groups.update(self._inherited.values())

    def groups(self) -> set[int]:
        return set(self._scan().values()) - self._excluded_groups

    def are_gone(self) -> bool:
        # A scan misses the child of a process that forks and exits during the scan, so scan twice.
        return not (self.groups() or self.groups())

    def _scan(self) -> dict[int, int]:
        """The process group of each live descendant, by pid."""
        found, session = {}, os.getsid(0)
        for pid in map(int, filter(str.isdigit, self._all_pids())):
            with contextlib.suppress(OSError, IndexError):
                if os.getsid(pid) == session:  # far cheaper than to read about every process
                    fields = _stat(pid)
                    state, group, its_session, threads = fields[0], *fields[2:4], fields[17]
                    # A process whose main thread has exited is a zombie while the others still run.
                    dead = state == b"Z" and threads == b"1"
                    if int(its_session) == session and not dead and self._is_descendant(pid):
                        found[pid] = int(group)
        return found

    def _all_pids(self) -> list[str]:
        if self.traceable:
            with contextlib.suppress(ChildProcessError):
                # This raises if there is no child, and then there is no descendant to look for.
                os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)
                return os.listdir("/proc")  # noqa: PTH208 (a Path for each would double the cost)
        return []

    def _is_descendant(self, pid: int) -> bool:
        """Walk up from `pid` through its parents, any of which may exit during the walk."""
        ancestry = [pid]
        while ancestry and ancestry[-1] and ancestry[-1] not in self._inherited:
            try:
                parent = int(_stat(ancestry[-1])[1])
            except (FileNotFoundError, ProcessLookupError, IndexError):
                # If this ancestor has exited, its child has a new parent to go on from. If the
                # parent is unchanged, the ancestor is alive and /proc hides it from this user.
                ended = ancestry.pop()
                if ancestry and int(_stat(ancestry[-1])[1]) == ended:
                    return False
                continue
            if parent == os.getpid():
                return True
            ancestry.append(parent)
        return False


def signal_group(group: int, number: int) -> bool:
    """Send a signal to a process group, and return whether the group exists."""
    try:
        os.killpg(group, number)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def reap_all() -> None:
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def kill_orphans(command_pid: int, descendants: Descendants) -> None:
    """Kill the processes that a dead watchdog has left behind, and return once they are gone.

    `command_pid` is 0 if the watchdog died before it reported the pid.
    """
    while True:
        group_exists = command_pid and signal_group(command_pid, signal.SIGKILL)
        if descendants.are_gone() if descendants.traceable else not group_exists:
            reap_all()
            return
        for group in descendants.groups():
            signal_group(group, signal.SIGKILL)
        time.sleep(POLL_INTERVAL)


class ProcessTree:
    """The command, which is the watchdog's child, and the command's descendants."""

    def __init__(self, command_pid: int, descendants: Descendants) -> None:
        self.command_pid, self._descendants = command_pid, descendants
        self.status: int | None = None  # the command's exit status, or minus its fatal signal
        self.stopped = False

    def reap(self) -> int | None:
        """Collect children's state changes. If the command has just stopped, return the signal."""
        stop = None
        with contextlib.suppress(ChildProcessError):
            while (changed := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
                pid, status = changed
                if pid == self.command_pid:
                    self.stopped = os.WIFSTOPPED(status)
                    stop = os.WSTOPSIG(status) if self.stopped else None
                    if os.WIFEXITED(status) or os.WIFSIGNALED(status):
                        self.status = os.waitstatus_to_exitcode(status)
        return stop

    def is_gone(self) -> bool:
        if self.status is None:
            return False
        if self._descendants.traceable:
            return self._descendants.are_gone()
        return not signal_group(self.command_pid, 0)

    def signal(self, *numbers: int) -> None:
        for number in numbers:  # the command's own group first, because a scan takes time
            signal_group(self.command_pid, number)
        for group in self._descendants.groups() - {self.command_pid}:
            for number in numbers:
                signal_group(group, number)


class DeadMansSwitch:
    """Has Linux kill a process group when the watchdog dies, in case the supervisor is dead too.

    The switch is an unused pipe whose two ends only the watchdog keeps open. With O_ASYNC, closing
    one end signals the owner of the other, and here the owner is the group and the signal is KILL.
    PR_SET_PDEATHSIG would reach only one process.
    """

    def __init__(self) -> None:
        self._ends = os.pipe()

    def arm(self, group: int) -> None:
        if sys.platform == "linux":
            for end in self._ends:
                with contextlib.suppress(OSError):  # some sandboxes refuse these calls
                    fcntl.fcntl(end, fcntl.F_SETOWN, -group)
                    fcntl.fcntl(end, fcntl.F_SETSIG, signal.SIGKILL)
                    fcntl.fcntl(end, fcntl.F_SETFL, os.O_ASYNC)

    def close(self) -> None:
        for end in self._ends:
            os.close(end)


class DeadMansSwitches:
    """A switch for each process group that the command creates, found by periodic scans."""

    def __init__(self, descendants: Descendants) -> None:
        self._descendants = descendants
        self._armed: dict[int, DeadMansSwitch] = {}
        self._next_scan = now() + _SCAN_INTERVAL  # so that a short command causes no scan

    def refresh(self) -> None:
        if now() < self._next_scan:
            return
        start = time.process_time()
        for group in [group for group in self._armed if not signal_group(group, 0)]:
            self._armed.pop(group).close()
        for group in sorted(self._descendants.groups() - set(self._armed)):
            if len(self._armed) < _MAX_SWITCHES:
                with contextlib.suppress(OSError):
                    self._armed[group] = DeadMansSwitch()
                    self._armed[group].arm(group)
        self._next_scan = now() + max(
            _SCAN_INTERVAL, (time.process_time() - start) / _SCAN_CPU_SHARE
        )
