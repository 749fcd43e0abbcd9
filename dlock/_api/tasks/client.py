"""The client."""

from __future__ import annotations

from typing import Self

import redis.asyncio

from dlock._api.factory import Factory
from dlock._api.tasks.election import Election
from dlock._api.tasks.gates import Barrier, Latch
from dlock._api.tasks.locks import Lock, MultiLock, RWLock, Semaphore
from dlock._api.tasks.scope import TaskScope
from dlock._checks import Duration
from dlock._info import Info, Party, ServerInfo
from dlock._net.resolve import resolve


class Client(Factory[TaskScope, Lock, RWLock, Semaphore, MultiLock, Latch, Barrier, Election]):
    """Makes locks on one Redis deployment. It does no I/O until a lock is used."""

    _Lock, _RWLock, _Semaphore, _MultiLock = Lock, RWLock, Semaphore, MultiLock
    _Latch, _Barrier, _Election = Latch, Barrier, Election

    def __init__(
        self,
        server: str | redis.asyncio.Redis | redis.asyncio.RedisCluster | None = None,
        *,
        namespace: str = "dlock",
        lease: Duration = 10.0,
        replicas: int | None = None,
    ) -> None:
        self._scope = TaskScope(resolve(server, redis.asyncio, replicas), namespace, lease)

    async def info(self, name: str) -> Info | None:
        """How a name of any kind stands; None if it is not in use."""
        return await self._info(name)

    async def infos(self, pattern: str = "*") -> list[Info]:
        """Every name in use that matches a shell-style pattern, sorted."""
        return await self._infos(pattern)

    async def break_lock(self, name: str, *, up_to: int | None = None) -> list[Party]:
        """Takes a name from its holders, or those with a token `up_to` one, and returns them."""
        return await self._break_lock(name, up_to)

    async def servers(self) -> list[ServerInfo]:
        """Looks each primary over, and tries what dlock needs of it."""
        return await self._servers()

    async def aclose(self) -> None:
        """Invalidates and releases what this client holds, and fails its waiters."""
        await self._scope.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()
