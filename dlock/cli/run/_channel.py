"""Messages between dlock and its warden. Either sees the other's death as the end of them."""

import contextlib
import enum
import socket


class Word(enum.IntEnum):
    # To the warden:
    DEADLINE = enum.auto()  # when the lease ends, by `now()`
    START = enum.auto()  # the token
    SIGNAL = enum.auto()  # one for the command's group
    LOST = enum.auto()
    # From it:
    STARTED = enum.auto()  # the command's pid, which is also its group
    STOPPED = enum.auto()  # the signal that did it
    EVICTING = enum.auto()  # the command is being ended, for want of the lock
    SWEEPING = enum.auto()  # what the command left behind is being ended
    ENDED = enum.auto()  # the exit status, or minus the signal; nothing is left running


class Channel:
    def __init__(self, end: socket.socket) -> None:
        self._end, self._partial = end, b""
        self.open = True

    def fileno(self) -> int:
        return self._end.fileno()

    def send(self, word: Word, value: float = 0) -> None:
        with contextlib.suppress(ConnectionError):  # `receive` will tell
            self._end.sendall(f"{word:d} {value}\n".encode())

    def receive(self) -> list[tuple[Word, str]]:
        """What has come, without waiting."""
        try:
            while data := self._end.recv(4096, socket.MSG_DONTWAIT):
                self._partial += data
            self.open = False
        except BlockingIOError:
            pass
        except ConnectionError:
            self.open = False
        *lines, self._partial = self._partial.split(b"\n")
        return [(Word(int(word)), value.decode()) for word, value in map(bytes.split, lines)]

    def close(self) -> None:
        self._end.close()
