"""The command and all that it has started: signalling them, and knowing when they are gone."""

import contextlib
import os
import signal
import time

from dlock.cli.run._descendants import Descendants

POLL = 0.02  # only a child's end is signalled, not a grandchild's


def signal_group(group: int, number: int) -> bool:
    """Whether the group exists."""
    try:
        os.killpg(group, number)
    except OSError as error:
        return isinstance(error, PermissionError)
    return True


def reap_all() -> None:
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG)[0]:
            pass


def kill_orphans(leader: int, descendants: Descendants) -> None:
    """Returns once all that a dead warden has left are gone. `leader` is 0 if it never told."""
    while True:
        led = leader and signal_group(leader, signal.SIGKILL)
        if descendants.are_gone() if descendants.traceable else not led:
            reap_all()
            return
        for group in descendants.groups():
            signal_group(group, signal.SIGKILL)
        time.sleep(POLL)


class Family:
    """As the warden sees it."""

    def __init__(self, leader: int, descendants: Descendants) -> None:
        self.leader, self._descendants = leader, descendants
        self.status: int | None = None  # the leader's, or minus the signal that ended it
        self.stopped = False

    def reap(self) -> int | None:
        """Returns the signal that has just stopped the leader, if one has."""
        stop = None
        with contextlib.suppress(ChildProcessError):
            while (news := os.waitpid(-1, os.WNOHANG | os.WUNTRACED | os.WCONTINUED))[0]:
                pid, status = news
                if pid == self.leader:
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
        return not signal_group(self.leader, 0)

    def signal(self, *numbers: int) -> None:
        for number in numbers:  # first, because a scan takes time
            signal_group(self.leader, number)
        for group in self._descendants.groups() - {self.leader}:
            for number in numbers:
                signal_group(group, number)
