"""The controlling terminal, which only its foreground process group may read, and stderr."""

import contextlib
import errno
import os
import signal
import stat
import sys
import termios
from typing import Any

from dlock.cli.run._signals import blocked, default_action


def write(text: str) -> None:
    """Write to stderr, even if it is closed, hung up, or a terminal that the command now has."""
    if sys.stderr:
        with blocked(signal.SIGTTOU), contextlib.suppress(OSError):
            os.write(2, text.encode(sys.stderr.encoding, "backslashreplace"))


def say(message: str) -> None:
    write(f"dlock: {message}\n")


def _is_pipe(fd: int) -> bool:
    try:
        mode = os.fstat(fd).st_mode
    except OSError:
        return False
    return stat.S_ISFIFO(mode) or stat.S_ISSOCK(mode)


def _is_empty(group: int) -> bool:
    try:
        os.killpg(group, 0)
    except OSError as error:
        return error.errno == errno.ESRCH
    return False


class Terminal:
    """Moves the terminal between the job (dlock's process group) and the command's group.

    Without a terminal, `foreground` is None and the methods do nothing.
    """

    def __init__(self) -> None:
        self.job_group = os.getpgrp()
        self._piped = any(map(_is_pipe, range(3)))
        # A pager or a calling script shares dlock's group, and needs the keyboard as well. Only
        # when there is neither does the command get the terminal before it asks for it.
        self.alone_in_job = self.job_group == os.getpid() and not self._piped
        self._modes: list[Any] | None = None
        try:
            self._fd = os.open("/dev/tty", os.O_RDWR | os.O_NONBLOCK)
        except OSError:
            self._fd = -1

    @property
    def foreground(self) -> int | None:
        """The process group that has the terminal."""
        try:
            return os.tcgetpgrp(self._fd)
        except OSError:
            return None

    @property
    def in_foreground(self) -> bool:
        return self.foreground == self.job_group

    def lend(self, group: int) -> None:
        if self.in_foreground:
            self._set_foreground(group)

    def take_back(self, group: int) -> bool:
        """Take the terminal from `group` or from a dead group, but never from the user's shell."""
        foreground = self.foreground
        if not foreground or not (foreground == group or _is_empty(foreground)):
            return False
        self._set_foreground(self.job_group)
        return True

    def _set_foreground(self, group: int) -> None:
        with blocked(signal.SIGTTOU), contextlib.suppress(OSError):
            os.tcsetpgrp(self._fd, group)

    def save_modes(self) -> None:
        if self.in_foreground and not self._piped:  # a pager's modes are its own to restore
            with contextlib.suppress(termios.error):
                self._modes = termios.tcgetattr(self._fd)

    def restore_modes(self) -> None:
        if self._modes and self.in_foreground:
            with contextlib.suppress(termios.error):
                termios.tcsetattr(self._fd, termios.TCSANOW, self._modes)

    def stop_until_foreground(self) -> bool:
        """Stop the job until it is resumed. Returns False if there is no shell to resume it.

        tcdrain from the background has the kernel send SIGTTOU, or fail with EIO if the job's
        process group is orphaned.
        """
        with default_action(signal.SIGTTOU):
            try:
                termios.tcdrain(self._fd)
            except termios.error as error:
                return bool(error.args[0] == errno.EINTR)
        return True
