"""Parks a thread."""

from __future__ import annotations

import threading
from collections.abc import Callable

from dlock._runtime.base import clock, new_mutex

_LONGEST_SLEEP = 60.0  # the system's timers stop during a suspend, and `clock` does not


def time_left(until: float) -> float:
    left = until - clock()
    return 0.0 if left < 0 else min(_LONGEST_SLEEP, left)


class ThreadParker:
    """Sleeps on a plain lock, which gevent and eventlet know how to patch.

    `threading.Event` will not do: a signal handler that sets one may deadlock its own thread.
    """

    __slots__ = ("_mutex", "_sleeps_on", "_woken", "on_unpark", "permit")

    def __init__(self) -> None:
        self.permit = False
        self.on_unpark: Callable[[], object] | None = None  # a stream's replacement for `wake`
        self._woken = False
        self._mutex = new_mutex()
        self._sleeps_on: threading.Lock | None = None

    async def park(self, until: float) -> None:
        while not self.permit and clock() < until:
            self.sleep(until)
        self.permit = False

    def sleep(self, until: float) -> None:
        """Returns at `until`, or as soon as there has been a `wake` since the last return."""
        lock = threading.Lock()
        lock.acquire()
        with self._mutex:
            self._sleeps_on = lock
        if not self._woken:
            lock.acquire(timeout=time_left(until))
        self._woken = False

    def wake(self) -> None:
        """Ends a `sleep`, and gives no permit."""
        with self._mutex:
            # Only the first waker gets the lock, because a second release would be an error.
            self._woken, lock, self._sleeps_on = True, self._sleeps_on, None
            if lock:
                lock.release()

    def unpark(self) -> None:
        self.permit = True
        (self.on_unpark or self.wake)()

    interrupt = unpark
