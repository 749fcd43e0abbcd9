"""A few connections to one node, shared in turn by any number of callers."""

from __future__ import annotations

from collections import OrderedDict
from collections.abc import Callable
from typing import Any

import redis

from dlock._net.settings import Address, Endpoint
from dlock._runtime import Mutex, Parker, Runtime, Wire

SUSPECT = 0.05  # idle seconds after which a connection is checked before use
OVERDUE = 10.0  # seconds past its limit after which a turn is taken to have been dropped


def pack(*words: bytes | str | int) -> bytes:
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)


class Pool:
    """A `limit` is the seconds for which the node may stay silent.

    So a long line in front of a busy node is no failure, and one in front of a dead node costs
    each caller no more than its limit.
    """

    def __init__(
        self, runtime: Runtime, mutex: Mutex, endpoint: Endpoint, address: Address, size: int
    ) -> None:
        self._runtime, self._mutex, self._size = runtime, mutex, size
        self._kind, self._options = endpoint.kind, endpoint.options
        if address != endpoint.address:
            self._options = endpoint.options | {"host": address[0], "port": address[1]}
        self._idle: list[tuple[Wire, float]] = []
        self._turns: dict[object, float] = {}
        self._line: OrderedDict[object, Parker] = OrderedDict()
        self._answered = 0.0
        self._closed = False

    async def connect(self, limit: float) -> Wire:
        """A connection that does not belong to the pool."""
        return await self._runtime.connect(self._kind, self._options, limit)

    async def exchange(
        self, data: bytes, replies: int, limit: float, sending: Callable[[], None] | None = None
    ) -> list[Any]:
        """Sends commands and returns their replies. `sending` is called just before they leave."""
        now, turn, wire = self._runtime.now, object(), None
        try:
            with self._mutex:
                if free := len(self._turns) < self._size and not self._line:
                    self._turns[turn] = now() + limit
            if not free:
                limit = await self._wait_for_turn(turn, limit)
            wire = await self._take(limit)
            if sending:
                sending()
            answers = await wire.exchange(data, replies, limit)
            self._answered = now()
            if not self._closed:
                spare, wire = (wire, self._answered), None
                self._idle.append(spare)
            return answers
        except (redis.ConnectionError, redis.TimeoutError):
            await self.drain()  # whatever broke this connection has most likely broken the others
            raise
        finally:
            self._end_turn(turn)
            if wire:
                await wire.close()

    async def _take(self, limit: float) -> Wire:
        while spare := self._spare():
            wire, since = spare
            # A request sent into a dead connection would be in doubt, and this one need not be.
            if self._runtime.now() - since < SUSPECT or not await wire.is_broken():
                return wire
            await wire.close()
        return await self.connect(limit)

    def _spare(self) -> tuple[Wire, float] | None:
        try:
            return self._idle.pop()
        except IndexError:
            return None

    async def _wait_for_turn(self, turn: object, limit: float) -> float:
        """Returns what is left of the limit."""
        now, parker = self._runtime.now, self._runtime.parker()
        start = now()
        with self._mutex:
            self._line[turn] = parker
            # Ctrl-C can strike inside a `finally`, and must not shrink the pool for good.
            self._turns = {t: end for t, end in self._turns.items() if end + OVERDUE > start}
            self._serve()
        while True:
            until = max(start, self._answered) + limit
            if now() >= until:
                raise redis.TimeoutError("Timeout waiting for a free connection")
            with self._mutex:
                if turn in self._turns:
                    self._turns[turn] = until
                    return max(until - now(), 0.01)
            await parker.park(until)

    def _end_turn(self, turn: object) -> None:
        with self._mutex:
            self._turns.pop(turn, None)
            if self._line:
                self._line.pop(turn, None)
                self._serve()

    def _serve(self) -> None:
        while self._line and len(self._turns) < self._size:
            turn, parker = self._line.popitem(last=False)
            self._turns[turn] = self._runtime.now()
            parker.unpark()

    async def drain(self) -> None:
        while spare := self._spare():
            await spare[0].close()

    async def close(self) -> None:
        """Callers who are still cleaning up may go on, but no connection is kept for them."""
        self._closed = True
        await self.drain()
