"""Runs scripts on the node that serves their key: one attempt, with no retry after a failure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import redis

from dlock._net.call import Call
from dlock._net.pool import Pool
from dlock._net.resp import pack
from dlock._net.settings import Address, Endpoint
from dlock._net.topology import Topology
from dlock._runtime import Mutex, Runtime

CONNECTIONS = 8  # per node. Renewal has a pool of its own, so that it never waits for callers.

_DENIALS = (
    redis.AuthenticationError,
    redis.exceptions.AuthorizationError,
    redis.exceptions.NoPermissionError,
)
_PASSING = ("BUSY", "LOADING", "READONLY", "NOREPLICAS", "UNBLOCKED")


def is_denial(error: BaseException | None) -> bool:
    """Whether the credentials are at fault."""
    return isinstance(error, _DENIALS)


def is_transient(error: Exception) -> bool:
    """Whether the same request may well succeed in a moment."""
    if is_denial(error):
        return False
    if isinstance(error, redis.ConnectionError | redis.TimeoutError | redis.ReadOnlyError):
        return True
    return any(word.strip("-") in _PASSING for word in str(error).split())


class Link:
    def __init__(self, runtime: Runtime, mutex: Mutex, endpoint: Endpoint) -> None:
        self._runtime, self._mutex, self._endpoint = runtime, mutex, endpoint
        self.topology = Topology(endpoint.address)
        self.reached = False  # whether Redis has ever answered
        self.bus = b"%d" % int(endpoint.options.get("db") or 0)
        self._packed_bus = pack(self.bus)[4:]
        self._pools: dict[tuple[Address, bool], Pool] = {}

    def pool(self, address: Address, reserved: bool = False) -> Pool:
        pool = self._pools.get((address, reserved))
        if pool is None:
            pool = Pool(self._runtime, self._mutex, self._endpoint, address, CONNECTIONS)
            pool = self._pools.setdefault((address, reserved), pool)
        return pool

    async def send(self, calls: Sequence[Call], limit: float, reserved: bool = False) -> None:
        """Sends calls for one node together, and gives each its outcome: a reply or an error."""
        data = b""
        for call in calls:
            key, body = call.key, call.body
            data += call.script.template % (len(key), key, len(body), body, self._packed_bus)
        try:
            pool = self.pool(self.topology.locate(key), reserved)
            replies = await pool.exchange(data, len(calls), limit, calls)
            self.reached = True
            for call, reply in zip(calls, replies, strict=False):
                call.doubts -= 1
                call.outcome = (
                    reply if type(reply) is bytes else await self._again(pool, call, reply, limit)
                )
        except redis.RedisError as error:
            for call in calls:
                call.outcome = error

    async def _again(self, pool: Pool, call: Call, reply: Any, limit: float) -> bytes | Exception:
        """Follows up an error that says the script has not run, and what to do about it."""
        if isinstance(reply, redis.exceptions.NoScriptError):
            data = pack("EVAL", call.script.source, 1, call.key, call.body, self.bus)
            (reply,) = await pool.exchange(data, 1, limit, (call,))
            call.doubts -= 1
        return reply if isinstance(reply, bytes | Exception) else redis.InvalidResponse(reply)

    def forget_connections(self) -> None:
        self._pools = {}

    async def close(self) -> None:
        for pool in list(self._pools.values()):
            await pool.close()
