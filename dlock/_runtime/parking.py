"""Parks a thread."""

from __future__ import annotations

import threading
from collections.abc import Callable

from dlock._runtime.base import clock, reraise_if_foreign

_LONGEST_SLEEP = 60.0  # the system's timers stop during a suspend, and `clock` does not


def time_left(until: float) -> float:
    left = until - clock()
    return 0.0 if left < 0 else min(_LONGEST_SLEEP, left)


class ThreadParker:
    __slots__ = ("_asleep", "on_unpark", "permit")

    def __init__(self) -> None:
        self._asleep: threading.Lock | None = None  # made on demand: a lone thread needs none
        self.permit = False
        self.on_unpark: Callable[[], None] | None = None  # in place of `wake`, while on a stream

    async def park(self, until: float) -> None:
        while not self.permit and clock() < until:
            self.sleep(until)
        self.permit = False

    def sleep(self, until: float) -> None:
        """Returns at `until`, after a `wake`, or at once the first time."""
        self._asleep = self._asleep or threading.Lock()
        self._asleep.acquire(timeout=time_left(until))

    def wake(self) -> None:
        """Ends a `sleep`, and gives no permit."""
        try:
            if self._asleep:
                self._asleep.release()
        except RuntimeError as error:  # it has been woken already
            reraise_if_foreign(error)

    def unpark(self) -> None:
        self.permit = True
        if on_unpark := self.on_unpark:
            on_unpark()
        elif self._asleep:
            self.wake()

    interrupt = unpark
