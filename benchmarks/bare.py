"""The limit for any client: dlock's own requests, replayed on a bare socket."""

from collections.abc import Sequence

from benchmarks.recording import record
from benchmarks.relay import connect
from benchmarks.trial import Trial

_HELD, _LEFT = b" hold ", b" left "  # in the scripts' replies


class BareLock:
    """Only for use without contention."""

    def __init__(self, trial: Trial, name: str) -> None:
        ((self._take, self._free),) = record(trial, [name])
        self._link = connect(trial.url)

    def acquire(self) -> None:
        self._link.sendall(self._take)
        if _HELD not in (reply := self._link.recv(4096)):
            raise RuntimeError(f"the replayed acquire was answered with {reply!r}")

    def release(self) -> None:
        self._link.sendall(self._free)
        if _LEFT not in (reply := self._link.recv(4096)):
            raise RuntimeError(f"the replayed release was answered with {reply!r}")


class BarePipeline:
    """Cycles many free locks on one connection.

    Like a task, each name has one request in flight, and sends its next when that is answered.
    """

    def __init__(self, trial: Trial, names: Sequence[str]) -> None:
        takes, frees = zip(*record(trial, names), strict=True)
        self._ring, self._width = takes + frees, len(names)
        self._link = connect(trial.url)
        self._sent, self._rest = 0, b""
        self.answered = 0

    def advance(self) -> None:
        """Send all that may be sent, and take the replies that come next."""
        self._send(self.answered + self._width)
        self._receive()

    def finish(self) -> None:
        """Complete the present cycle of every name, or else one new cycle."""
        size = len(self._ring)
        end = (self.answered // size + 1) * size
        if self._sent > end:
            end += size
        while self.answered < end:
            self._send(min(self.answered + self._width, end))
            self._receive()

    def _send(self, until: int) -> None:
        ring, size = self._ring, len(self._ring)
        self._link.sendall(b"".join([ring[each % size] for each in range(self._sent, until)]))
        self._sent = until

    def _receive(self) -> None:
        if not (data := self._link.recv(1 << 16)):
            raise RuntimeError("the server hung up on the replayed requests")
        *lines, self._rest = (self._rest + data).split(b"\r\n")
        for line in lines:
            if not line.startswith(b"$"):  # which is the length of the reply on the next line
                if (_LEFT if self.answered // self._width % 2 else _HELD) not in line:
                    raise RuntimeError(f"a replayed request was answered with {line!r}")
                self.answered += 1
