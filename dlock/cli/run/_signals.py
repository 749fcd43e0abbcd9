"""Signals as events, for a loop to deal with when it is ready."""

import contextlib
import math
import os
import selectors
import signal
from collections import deque
from collections.abc import Iterable, Iterator

import dlock
from dlock.cli.run._channel import Channel
from dlock.cli.run._timing import now

# These end a wait for the lock. Later they are the command's business.
FATAL = (
    signal.SIGHUP,
    signal.SIGINT,
    signal.SIGQUIT,
    signal.SIGTERM,
    signal.SIGUSR1,
    signal.SIGUSR2,
    signal.SIGALRM,
)


@contextlib.contextmanager
def blocked(*numbers: int) -> Iterator[set[int]]:
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield set(before)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def uncaught(number: int) -> Iterator[None]:
    before = signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(number, before)


class Inbox:
    """A process's signals, and one wait for them and for its channel."""

    def __init__(self, channel: Channel) -> None:
        self.signals: deque[int] = deque()
        self.interrupt = dlock.Interrupt()
        self.raise_from = math.inf  # from then on, a fatal signal is a KeyboardInterrupt
        self._bell, self._clapper = os.pipe()
        os.set_blocking(self._bell, False)
        os.set_blocking(self._clapper, False)
        signal.set_wakeup_fd(self._clapper, warn_on_full_buffer=False)
        self._selector = selectors.PollSelector()
        self._selector.register(self._bell, selectors.EVENT_READ)
        self._selector.register(channel, selectors.EVENT_READ)

    def catch(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            # What nohup has set to be ignored stays so.
            if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGCHLD:
                signal.signal(number, self._note)

    def _note(self, number: int, frame: object) -> None:
        self.signals.append(number)
        if number in FATAL:
            self.interrupt.set()
            if now() >= self.raise_from:
                self.raise_from = math.inf
                raise KeyboardInterrupt

    def ring(self) -> None:
        """Ends `wait`, from any thread."""
        with contextlib.suppress(BlockingIOError):
            os.write(self._clapper, b"\0")

    def wait(self, seconds: float | None) -> None:
        self._selector.select(seconds)
        with contextlib.suppress(BlockingIOError):
            os.read(self._bell, 4096)
