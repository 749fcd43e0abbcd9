"""Signals, queued so that a process's main loop handles them when it is ready."""

import contextlib
import math
import os
import selectors
import signal
from collections import deque
from collections.abc import Iterable, Iterator

import dlock
from dlock.cli.run._timing import now

# These signals end the wait for the lock. Once the command runs, they are forwarded to it.
TERMINATING = (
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
    """Block these signals in this thread. Yields the signals that were blocked before."""
    before = signal.pthread_sigmask(signal.SIG_BLOCK, numbers)
    try:
        yield set(before)
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextlib.contextmanager
def default_action(number: int) -> Iterator[None]:
    before = signal.signal(number, signal.SIG_DFL)
    try:
        yield
    finally:
        signal.signal(number, before)


class TimeLimitReached(BaseException):
    """Not an `Exception`, so that the library cleans up after it as it does after Ctrl-C."""


@contextlib.contextmanager
def time_limit(seconds: float) -> Iterator[None]:
    """Raise `TimeLimitReached` in the block after that long. Only for the main thread."""
    running = True

    def on_alarm(number: int, frame: object) -> None:
        if running:
            raise TimeLimitReached

    handler = signal.signal(signal.SIGALRM, on_alarm)
    mask = signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGALRM])
    try:
        signal.setitimer(signal.ITIMER_REAL, seconds)
        yield
    finally:
        running = False
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        signal.signal(signal.SIGALRM, handler)


class SignalQueue:
    """The signals that this process has caught, and a wait for the next signal or message."""

    def __init__(self, channel_fd: int) -> None:
        self.pending: deque[int] = deque()
        self.interrupt = dlock.Interrupt()  # set by a terminating signal, to end an acquire
        self.raise_from = math.inf  # from this time, such a signal also raises KeyboardInterrupt
        self._wakeup_reader, self._wakeup_writer = os.pipe()
        os.set_blocking(self._wakeup_reader, False)
        os.set_blocking(self._wakeup_writer, False)
        signal.set_wakeup_fd(self._wakeup_writer, warn_on_full_buffer=False)
        self._selector = selectors.PollSelector()
        self._selector.register(self._wakeup_reader, selectors.EVENT_READ)
        self._selector.register(channel_fd, selectors.EVENT_READ)

    def catch(self, numbers: Iterable[int]) -> None:
        for number in numbers:
            # A signal that was ignored at start-up, as under nohup, stays ignored. SIGCHLD is
            # the exception, because ignoring it discards the exit status of children.
            if signal.getsignal(number) != signal.SIG_IGN or number == signal.SIGCHLD:
                signal.signal(number, self._handler)

    def _handler(self, number: int, frame: object) -> None:
        self.pending.append(number)
        if number in TERMINATING:
            self.interrupt.set()
            if now() >= self.raise_from:
                self.raise_from = math.inf
                raise KeyboardInterrupt

    def wake(self) -> None:
        """Make `wait` return. Any thread may call this."""
        with contextlib.suppress(BlockingIOError):
            os.write(self._wakeup_writer, b"\0")

    def wait(self, seconds: float | None) -> None:
        """Return on a signal, on data from the channel, on `wake`, or after `seconds`."""
        self._selector.select(seconds)
        with contextlib.suppress(BlockingIOError):
            os.read(self._wakeup_reader, 4096)
