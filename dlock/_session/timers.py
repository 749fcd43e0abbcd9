"""One timer for everything that a client has to do at a set time."""

from __future__ import annotations

import heapq
import itertools
import math
from collections.abc import Awaitable, Callable
from typing import Any, Protocol

from dlock._runtime.base import IDLE, Lock, Runtime
from dlock._runtime.worker import Worker

VISITS = 1000  # in a row, before the event loop gets a turn


class Item(Protocol):
    visit_at: float  # set it to infinity to call the visit off


class Timers:
    """Calls `visit(item, now)` with the mutex held. Visits do no I/O, so Redis delays none."""

    def __init__(self, runtime: Runtime, mutex: Lock) -> None:
        self.visit: Callable[[Any, float], None]
        self._now, self._mutex = runtime.now, mutex
        self._worker = Worker(runtime, "dlock-timer", self._step)
        self._heap: list[tuple[float, int, Item]] = []
        self._order = itertools.count()
        self._compact_at = 64
        self._armed = math.inf  # when the worker will wake by itself
        # Jobs that the timer's own thread has to run, because Python would start no other.
        self.chores: list[Callable[[], Awaitable[object]]] = []

    def add(self, item: Item, when: float) -> None:
        """Visits the item no later than `when`. Call it with the mutex held."""
        if when >= item.visit_at:
            return
        if when < self._armed:
            self._worker.wake()
            self._armed = when
        if len(self._heap) >= self._compact_at:
            self._compact()
        heapq.heappush(self._heap, (when, next(self._order), item))
        item.visit_at = when

    def _compact(self) -> None:
        """A visit that is moved or called off stays in the heap until now."""
        live = [booked for booked in self._heap if booked[0] == booked[2].visit_at]
        heapq.heapify(live)
        self._heap, self._compact_at = live, 2 * len(live) + 64

    def _pop_due(self) -> bool:
        """Makes the next visit that is due. False if there is none."""
        if not self._heap:
            self._armed = math.inf
            return False
        when, _, item = self._heap[0]
        now = self._now()
        if when == item.visit_at and when > now:
            self._armed = when
            return False
        heapq.heappop(self._heap)
        if when == item.visit_at:
            item.visit_at = math.inf
            self._armed = 0.0  # awake: what the visit adds need not wake the worker
            try:
                self.visit(item, now)
            except Exception:
                self.add(item, now + 0.1)
                raise
        return True

    async def _step(self) -> float:
        for _ in range(VISITS):
            while self.chores:
                await self.chores.pop()()
            with self._mutex:
                if not self._pop_due():
                    # The next visit may be called off meanwhile, which wakes nobody. Looking again
                    # now and then lets the worker end when it has been idle for long enough.
                    return min(self._armed, self._now() + IDLE / 2) if self._heap else math.inf
        return self._now()

    def retire(self) -> None:
        self._heap = []
        self._worker.retire()
