"""The client."""

from __future__ import annotations

from typing import Self

import redis.asyncio

from dlock._api.factory import Factory
from dlock._api.tasks.gates import Barrier, Latch
from dlock._api.tasks.locks import Lock, MultiLock, RWLock, Semaphore
from dlock._api.tasks.scope import TaskScope
from dlock._checks import Duration
from dlock._net import settings


class Client(Factory[TaskScope, Lock, RWLock, Semaphore, MultiLock, Latch, Barrier]):
    """Makes locks on one Redis deployment. It does no I/O until a lock is used."""

    _Lock, _RWLock, _Semaphore, _MultiLock = Lock, RWLock, Semaphore, MultiLock
    _Latch, _Barrier = Latch, Barrier

    def __init__(
        self,
        server: str | redis.asyncio.Redis | None = None,
        *,
        namespace: str = "dlock",
        lease: Duration = 10.0,
    ) -> None:
        self._scope = TaskScope(settings.resolve(server, redis.asyncio), namespace, lease)

    async def aclose(self) -> None:
        """Invalidates and releases what this client holds, and fails its waiters."""
        await self._scope.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()
