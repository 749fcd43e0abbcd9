"""Runs scripts on the node that serves their key: one attempt, with no retry after a failure."""

from __future__ import annotations

import hashlib
import math
from collections.abc import Sequence
from typing import Any

import redis

from dlock._net.pool import Pool, pack
from dlock._net.settings import Address, Endpoint
from dlock._net.topology import Topology
from dlock._runtime import Mutex, Runtime

CONNECTIONS = 8  # for callers, per node; renewal has one more, so that it never waits for them

_PASSING = ("BUSY", "LOADING", "READONLY", "NOREPLICAS", "UNBLOCKED")
_UNANSWERED = redis.ConnectionError("The request was cut short")


def is_transient(error: Exception) -> bool:
    """Whether the same request may well succeed in a moment."""
    if isinstance(error, redis.AuthenticationError | redis.exceptions.AuthorizationError):
        return False
    if isinstance(error, redis.ConnectionError | redis.TimeoutError | redis.ReadOnlyError):
        return True
    return any(word.strip("-") in _PASSING for word in str(error).split())


class Script:
    def __init__(self, source: bytes) -> None:
        self.source = source
        sha = hashlib.sha1(source, usedforsecurity=False).hexdigest()
        self.prefix = b"*6" + pack("EVALSHA", sha, 1).removeprefix(b"*3")


class Call:
    """A script call, and what became of it."""

    __slots__ = ("body", "doubts", "key", "outcome", "perishes", "script", "sent")

    def __init__(self, script: Script, key: bytes, body: bytes) -> None:
        self.script, self.key, self.body = script, key, body
        self.outcome: bytes | Exception = _UNANSWERED
        self.sent = 0.0  # just before the copy that was answered left
        self.doubts = 0  # copies that left and were not answered: they may have run, or may yet
        self.perishes = math.inf  # after this, Redis might take a copy for a new request


class Link:
    def __init__(self, runtime: Runtime, mutex: Mutex, endpoint: Endpoint) -> None:
        self._runtime, self._mutex, self._endpoint = runtime, mutex, endpoint
        self.topology = Topology(endpoint.address)
        self.reached = False  # whether Redis has ever answered
        self._bus = b"%d" % int(endpoint.options.get("db") or 0)
        self._pools: dict[tuple[Address, bool], Pool] = {}

    def pool(self, address: Address, reserved: bool = False) -> Pool:
        pool = self._pools.get((address, reserved))
        if pool is None:
            size = 1 if reserved else CONNECTIONS
            pool = Pool(self._runtime, self._mutex, self._endpoint, address, size)
            pool = self._pools.setdefault((address, reserved), pool)
        return pool

    def describe(self, key: bytes) -> str:
        host, port = self.topology.locate(key)
        return f"{host}:{port}" if port else host

    async def send(self, calls: Sequence[Call], limit: float, reserved: bool = False) -> None:
        """Sends calls for one node together, and gives each its outcome: a reply or an error."""
        try:
            pool = self.pool(self.topology.locate(calls[0].key), reserved)
            await self._exchange(pool, calls, b"".join(map(self._pack, calls)), limit)
            for call in calls:
                if isinstance(call.outcome, redis.exceptions.NoScriptError):
                    source = call.script.source
                    data = pack("EVAL", source, 1, call.key, call.body, self._bus)
                    await self._exchange(pool, [call], data, limit)
        except redis.RedisError as error:
            for call in calls:
                call.outcome = error

    def _pack(self, call: Call) -> bytes:
        key, body, bus = call.key, call.body, self._bus
        words = b"%b$%d\r\n%b\r\n$%d\r\n%b\r\n$%d\r\n%b\r\n"
        return words % (call.script.prefix, len(key), key, len(body), body, len(bus), bus)

    async def _exchange(self, pool: Pool, calls: Sequence[Call], data: bytes, limit: float) -> None:
        def sending() -> None:
            now = self._runtime.now()
            for call in calls:
                call.sent = now
                call.doubts += 1

        replies: list[Any] = await pool.exchange(data, len(calls), limit, sending)
        self.reached = True
        for call, reply in zip(calls, replies, strict=True):
            call.outcome = reply
            call.doubts -= 1

    def forget_connections(self) -> None:
        self._pools = {}

    async def close(self) -> None:
        for pool in list(self._pools.values()):
            await pool.close()
