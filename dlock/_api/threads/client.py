"""The client."""

from __future__ import annotations

from typing import Self

import redis

from dlock._api.factory import Factory
from dlock._api.threads.election import Election
from dlock._api.threads.gates import Barrier, Latch
from dlock._api.threads.locks import Lock, MultiLock, RWLock, Semaphore
from dlock._api.threads.scope import ThreadScope
from dlock._checks import Duration
from dlock._core.wait import GRACE
from dlock._drivers.threads import run
from dlock._info import Info, Party, ServerInfo
from dlock._net.resolve import resolve


class Client(Factory[ThreadScope, Lock, RWLock, Semaphore, MultiLock, Latch, Barrier, Election]):
    """Makes locks on one Redis deployment. It does no I/O until a lock is used."""

    _Lock, _RWLock, _Semaphore, _MultiLock = Lock, RWLock, Semaphore, MultiLock
    _Latch, _Barrier, _Election = Latch, Barrier, Election

    def __init__(
        self,
        server: str | redis.Redis | redis.RedisCluster | None = None,
        *,
        namespace: str = "dlock",
        lease: Duration = 10.0,
        replicas: int | None = None,
    ) -> None:
        self._scope = ThreadScope(resolve(server, redis, replicas), namespace, lease).start()

    def info(self, name: str) -> Info | None:
        """How a name of any kind stands; None if it is not in use."""
        return run(self._info(name))

    def infos(self, pattern: str = "*") -> list[Info]:
        """Every name in use that matches a shell-style pattern, sorted."""
        return run(self._infos(pattern))

    def break_lock(self, name: str, *, up_to: int | None = None) -> list[Party]:
        """Takes a name from its holders, or those with a token `up_to` one, and returns them."""
        return run(self._break_lock(name, up_to))

    def servers(self) -> list[ServerInfo]:
        """Looks each primary over, and tries what dlock needs of it."""
        return run(self._servers())

    def close(self) -> None:
        """Invalidates and releases what this client holds, and fails its waiters."""
        run(self._scope.session.close())
        self._scope.runtime.join(GRACE / 2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()
