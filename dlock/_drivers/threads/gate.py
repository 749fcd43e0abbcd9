"""Parks a thread."""

from __future__ import annotations

import threading
from collections.abc import Callable

from dlock._runtime import clock

_LONGEST_PARK = 60.0  # the system's timers stop during a suspend, and `clock` does not


def time_left(until: float) -> float:
    return min(max(until - clock(), 0), _LONGEST_PARK)


class Gate:
    """A thread's `Parker`."""

    __slots__ = ("_lock", "bell")

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._lock.acquire()
        self.bell: Callable[[], None] | None = None  # while the thread is parked on a socket

    async def park(self, until: float) -> None:
        self._lock.acquire(timeout=time_left(until))

    def take_permit(self) -> bool:
        return self._lock.acquire(blocking=False)

    def unpark(self) -> None:
        try:  # noqa: SIM105  (on the hand-off path, where `suppress` costs too much)
            self._lock.release()
        except RuntimeError:
            pass  # the permit is there already
        if bell := self.bell:
            bell()

    interrupt = unpark
