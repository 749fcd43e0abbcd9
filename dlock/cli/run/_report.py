"""What a run says of itself: with --verbose, plain lines for cron's mail or a log."""

import os
import signal

from dlock.cli._text import span
from dlock.cli.run._obstacles import AnyLock, last_look
from dlock.cli.run._terminal import say
from dlock.cli.run._timing import now


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:  # most real-time signals have none
        return f"signal {number}"


class Report:
    def __init__(self, lock: AnyLock, verbose: bool) -> None:
        self._lock, self._verbose = lock, verbose
        self._since = now()  # the start of the wait, and then of the hold

    def acquired(self, token: int) -> None:
        self._say(f"acquired after {self._lap()}, token {token}")

    def interrupted(self, number: int) -> None:
        self._say(f"{_signal_name(number)} ended the wait after {self._lap()}")

    def gave_up(self) -> None:
        if self._verbose:
            self._say(f"gave up after {self._lap()}{last_look(self._lock)}")
        elif os.isatty(2):  # elsewhere it is as silent as flock, or cron would send mail
            say(f"{self._lock.name!r} is busy{last_look(self._lock)}")

    def ran(self, status: int, seconds: float) -> None:
        how = f"exited with {status}" if status >= 0 else f"died of {_signal_name(-status)}"
        self._say(f"the command {how} after {span(seconds)}")

    def cooling_down(self, seconds: float) -> None:
        self._say(f"cooling down, {span(seconds)} left")

    def lost(self) -> None:
        self._say(f"lost the lock; the run ended after {self._lap()}")

    def _lap(self) -> str:
        start, self._since = self._since, now()
        return span(self._since - start)

    def _say(self, text: str) -> None:
        if self._verbose:
            say(f"{self._lock.name!r}: {text}")
