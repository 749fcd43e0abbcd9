"""`memory://name`: a fakeredis server in this process, which runs the same Lua."""

import importlib
from collections.abc import Awaitable
from typing import Any, Self

import redis

from dlock._runtime import Hear, Parker, outcome

_servers: dict[str, Any] = {}


def connection(name: str, *, asynchronous: bool) -> tuple[type, dict[str, Any]]:
    try:
        import fakeredis

        importlib.import_module("lupa")  # without it, fakeredis fails only at the first script
    except ImportError as error:
        raise ImportError("memory:// needs dlock's `testing` extra: fakeredis[lua]") from error
    server = _servers.setdefault(name, fakeredis.FakeServer())
    kind = fakeredis.FakeAsyncRedisConnection if asynchronous else fakeredis.FakeRedisConnection
    return kind, {"server": server, "host": f"memory://{name}", "port": 0}


class FakeWire:
    """A fakeredis connection of either flavour. It has no socket, and never falls silent."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]:
        await outcome(self._connection.send_packed_command([data], check_health=False))
        return [await self._read() for _ in range(replies)]

    async def _read(self) -> Any:
        try:
            return await outcome(self._connection.read_response())
        except redis.ResponseError as error:
            return error

    async def receive(self, until: float) -> Any:
        """Returns every few ms, since nothing can poke it."""
        return await self._read() if await outcome(self._connection.can_read(0.02)) else None

    def poke(self) -> None:
        pass

    def as_feed(self) -> Self:
        return self

    def park(self, parker: Parker, until: float, hear: Hear) -> Awaitable[None]:
        return parker.park(until)

    def is_broken(self) -> bool:
        return False

    async def close(self) -> None:
        await outcome(self._connection.disconnect())
