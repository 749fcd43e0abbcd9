"""How long a call may take, and what may end it early."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable

from dlock._errors import Interrupted
from dlock._runtime import Parker, Runtime, log, outcome

GRACE = 1.0  # seconds that Redis is given to answer, however short the timeout

OnQueued = Callable[[int], object]
Park = Callable[[Parker, float], Awaitable[None]]


def _plainly(parker: Parker, until: float) -> Awaitable[None]:
    return parker.park(until)


class Interrupt:
    """Ends, from any thread or signal handler, the waits that were given it."""

    def __init__(self) -> None:
        self._set = False
        self._parkers: set[Parker] = set()

    def set(self) -> None:
        self._set = True
        for parker in self._parkers.copy():
            parker.interrupt()

    def is_set(self) -> bool:
        return self._set

    def clear(self) -> None:
        self._set = False


class Wait:
    __slots__ = ("_interrupt", "_name", "_on_queued", "_parker", "_runtime", "deadline")

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        timeout: float = math.inf,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> None:
        self._on_queued = on_queued
        self._runtime, self._name, self._interrupt = runtime, name, interrupt
        self._parker: Parker | None = None
        self.deadline = runtime.now() + timeout

    @property
    def parker(self) -> Parker:
        if self._parker is None:
            self._parker = self._runtime.parker()
        return self._parker

    def is_over(self) -> bool:
        return self._runtime.now() >= self.deadline

    @property
    def wants_place(self) -> bool:
        return self._on_queued is not None

    async def queued(self, place: bytes) -> None:
        log.debug("waiting for %r", self._name)
        if self._on_queued and place:
            callback, self._on_queued = self._on_queued, None
            await outcome(callback(int(place)))

    def check(self) -> None:
        if self._interrupt and self._interrupt._set:
            raise Interrupted("the wait was interrupted", self._name)

    def park(self, until: float, how: Park = _plainly) -> Awaitable[None]:
        if self._interrupt:
            return self._park_unless(self._interrupt, until, how)
        return how(self.parker, until)

    async def _park_unless(self, interrupt: Interrupt, until: float, how: Park) -> None:
        parker = self.parker
        try:
            interrupt._parkers.add(parker)
            self.check()
            await how(parker, until)
        finally:
            interrupt._parkers.discard(parker)
        self.check()
