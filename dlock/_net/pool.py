"""A few connections to one node, shared in turn by any number of callers."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import redis

from dlock._net.call import Call
from dlock._net.line import Line, Turn
from dlock._net.resp import pack
from dlock._net.settings import Address, Endpoint
from dlock._runtime import Mutex, Runtime, Wire

SUSPECT = 0.05  # idle seconds after which a connection is checked before use
OVERDUE = 10.0  # seconds after which a seat that was never given back is replaced


class _Seat:
    """The right to one connection."""

    __slots__ = ("epoch", "used", "wire")

    def __init__(self, now: float) -> None:
        self.wire: Wire | None = None
        self.used = now
        self.epoch = 0


class Pool:
    """A `limit` is the seconds for which the node may stay silent.

    So a long line in front of a busy node is no failure, and one in front of a dead node costs
    each caller no more than its limit.
    """

    def __init__(
        self, runtime: Runtime, mutex: Mutex, endpoint: Endpoint, address: Address, size: int
    ) -> None:
        self._runtime, self._now, self._mutex = runtime, runtime.now, mutex
        self._kind, self._options = endpoint.kind, endpoint.options
        if address != endpoint.address:
            self._options = endpoint.options | {"host": address[0], "port": address[1]}
        self._seats = [_Seat(self._now()) for _ in range(size)]
        self._free = list(self._seats)
        self._line: Line[_Seat] = Line(runtime, mutex)
        self._epoch = 0  # counts failures: what broke one connection has likely broken the others
        self._closed = False

    async def connect(self, limit: float) -> Wire:
        """A connection that does not belong to the pool."""
        return await self._runtime.connect(self._kind, self._options, limit)

    async def ask(self, limit: float, *words: bytes | str | int) -> Any:
        """One command's reply. An error reply is raised."""
        (reply,) = await self.exchange(pack(*words), 1, limit)
        if isinstance(reply, Exception):
            raise reply
        return reply

    async def exchange(
        self, data: bytes, replies: int, limit: float, calls: Sequence[Call] = ()
    ) -> list[Any]:
        """Sends commands and returns their replies. `calls` are marked as sent when they leave."""
        seat, wire, line = None, None, self._line
        try:
            try:
                seat = None if line.turns else self._free.pop()
            except IndexError:
                seat = None
            if seat is None:
                seat, limit = await self._wait_for_seat(limit)
            now = self._now()
            wire, seat.wire, idle, seat.used = seat.wire, None, now - seat.used, now
            # A request sent into a dead connection would be in doubt, and this one need not be.
            if wire and (seat.epoch != self._epoch or (idle > SUSPECT and wire.is_broken())):
                await wire.close()
                wire = None
            if not wire:
                wire = await self.connect(limit)
                now, seat.epoch = self._now(), self._epoch
            for call in calls:
                call.sent = now
                call.doubts += 1
            answers = await wire.exchange(data, replies, limit)
            line.answered = line.time
            if not self._closed:
                seat.wire, wire = wire, None
            return answers
        except (redis.ConnectionError, redis.TimeoutError):
            self._epoch += 1
            raise
        finally:
            if seat:
                self._free.append(seat)
                if line.turns:
                    self._serve()
            if wire:
                await wire.close()

    async def _wait_for_seat(self, limit: float) -> tuple[_Seat, float]:
        """Returns the seat, and what is left of the limit."""
        line = self._line
        turn: Turn[_Seat] = Turn(self._runtime.parker(), line.time, limit)
        try:
            with self._mutex:
                line.turns[turn] = None
                self._serve()
            while (left := line.left(turn)) > 0:
                if turn.seat:
                    line.leave(turn)
                    return turn.seat, max(left, min(limit, 0.15))
                await line.park(turn)
            self._replace_lost_seats()
            raise redis.TimeoutError("Timeout waiting for a free connection")
        except BaseException:
            with self._mutex:
                line.leave(turn)
                if turn.seat:
                    self._free.append(turn.seat)
                    self._serve()
            raise

    def _replace_lost_seats(self) -> None:
        """Ctrl-C can strike inside a `finally`, and must not shrink the pool for good."""
        with self._mutex:
            now = self._now()
            for i, seat in enumerate(self._seats):
                if seat.used < now - OVERDUE and seat not in self._free:
                    self._seats[i] = _Seat(now)
                    self._free.append(self._seats[i])
            self._serve()

    def _serve(self) -> None:
        with self._mutex:
            while turns := self._line.turns:
                turn = next(iter(turns))
                try:
                    turn.seat = turn.seat or self._free.pop()
                except IndexError:
                    return
                turn.parker.unpark()
                del turns[turn]  # last, so that the next call finishes what Ctrl-C cut short

    def is_unused(self) -> bool:
        return max(seat.used for seat in self._seats) < self._now() - 60

    async def close(self) -> None:
        """Callers who are still cleaning up may go on, but no connection is kept for them."""
        self._closed = True
        for seat in list(self._free):
            wire, seat.wire = seat.wire, None
            if wire:
                await wire.close()
