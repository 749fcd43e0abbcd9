"""Callers who wait for a connection, and how long each bears with a silent node.

Only one of them, the lookout, has a timer: a hundred thousand would hold up an event loop again and
again. The line's clock runs while the lookout is woken on time, so that a pause of this process is
not taken for the node's silence.
"""

from __future__ import annotations

import math
from collections import OrderedDict
from typing import Generic, TypeVar

from dlock._runtime import STALL, Mutex, Parker, Runtime

TICK = 0.02

T = TypeVar("T")


class Turn(Generic[T]):
    __slots__ = ("limit", "parker", "seat", "since")

    def __init__(self, parker: Parker, since: float, limit: float) -> None:
        self.parker, self.since, self.limit = parker, since, limit
        self.seat: T | None = None


class Line(Generic[T]):
    def __init__(self, runtime: Runtime, mutex: Mutex) -> None:
        self._now, self._mutex = runtime.now, mutex
        self.turns: OrderedDict[Turn[T], None] = OrderedDict()
        self.time = 0.0
        self.answered = 0.0  # the `time` of the node's last answer
        self._lookout: Turn[T] | None = None
        self._looked = 0.0

    def left(self, turn: Turn[T]) -> float:
        return max(turn.since, self.answered) + turn.limit - self.time

    async def park(self, turn: Turn[T]) -> None:
        with self._mutex:
            start = self._now()
            # Ctrl-C can end a lookout before it has named another.
            if self._lookout in (None, turn) or start > self._looked + STALL:
                self._lookout, self._looked = turn, start
            watches = self._lookout is turn
        try:
            await turn.parker.park(start + TICK if watches else math.inf)
        finally:
            if watches:
                self._tick(turn, self._now() - start)

    def _tick(self, lookout: Turn[T], elapsed: float) -> None:
        with self._mutex:
            if self._lookout is not lookout:
                return
            self.time += elapsed if elapsed < STALL else TICK
            if self.time > self.answered + 2 * TICK:
                for turn in self.turns:
                    if self.left(turn) <= 0:
                        turn.parker.unpark()

    def leave(self, turn: Turn[T]) -> None:
        with self._mutex:
            self.turns.pop(turn, None)
            if self._lookout in (None, turn):
                self._lookout = None
                if self.turns:  # the last will stay the longest
                    next(reversed(self.turns)).parker.unpark()
