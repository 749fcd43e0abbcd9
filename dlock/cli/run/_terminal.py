"""The controlling terminal, which serves only one process group at a time."""

import contextlib
import errno
import os
import signal
import stat
import sys
import termios
from typing import Any

from dlock.cli.run._signals import blocked, uncaught


def write(text: str) -> None:
    """To stderr, which may be closed, hung up, or a terminal that the command is using."""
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
    """Without a terminal, nobody is in the foreground and nothing here has any effect."""

    def __init__(self) -> None:
        self.job = os.getpgrp()
        self._piped = any(map(_is_pipe, range(3)))
        # Otherwise a pager or a script shares dlock's group, and needs the keyboard as well.
        self.alone = self.job == os.getpid() and not self._piped
        self._modes: list[Any] | None = None
        try:
            self._fd = os.open("/dev/tty", os.O_RDWR | os.O_NONBLOCK)
        except OSError:
            self._fd = -1

    @property
    def foreground(self) -> int | None:
        try:
            return os.tcgetpgrp(self._fd)
        except OSError:
            return None

    @property
    def ours(self) -> bool:
        return self.foreground == self.job

    def lend(self, group: int) -> None:
        if self.ours:
            self._give(group)

    def take_back(self, group: int) -> bool:
        """From that group or one that has died with it, but never from the user's shell."""
        holder = self.foreground
        if not holder or not (holder == group or _is_empty(holder)):
            return False
        self._give(self.job)
        return True

    def _give(self, group: int) -> None:
        with blocked(signal.SIGTTOU), contextlib.suppress(OSError):
            os.tcsetpgrp(self._fd, group)

    def save_modes(self) -> None:
        if self.ours and not self._piped:  # a pager's modes are its own to restore
            with contextlib.suppress(termios.error):
                self._modes = termios.tcgetattr(self._fd)

    def restore_modes(self) -> None:
        if self._modes and self.ours:
            with contextlib.suppress(termios.error):
                termios.tcsetattr(self._fd, termios.TCSANOW, self._modes)

    def stop_for_it(self) -> bool:
        """Stops the job as one that needs the terminal. False if no shell could resume it."""
        with uncaught(signal.SIGTTOU):
            try:
                termios.tcdrain(self._fd)
            except termios.error as error:
                return bool(error.args[0] == errno.EINTR)
        return True
