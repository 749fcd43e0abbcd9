"""The client."""

from __future__ import annotations

from typing import Self

import redis

from dlock._api.factory import Factory
from dlock._api.threads.gates import Barrier, Latch
from dlock._api.threads.locks import Lock, MultiLock, RWLock, Semaphore
from dlock._api.threads.scope import ThreadScope
from dlock._checks import Duration
from dlock._core.wait import GRACE
from dlock._drivers.threads import run
from dlock._net import settings


class Client(Factory[ThreadScope, Lock, RWLock, Semaphore, MultiLock, Latch, Barrier]):
    """Makes locks on one Redis deployment. It does no I/O until a lock is used."""

    _Lock, _RWLock, _Semaphore, _MultiLock = Lock, RWLock, Semaphore, MultiLock
    _Latch, _Barrier = Latch, Barrier

    def __init__(
        self,
        server: str | redis.Redis | None = None,
        *,
        namespace: str = "dlock",
        lease: Duration = 10.0,
    ) -> None:
        self._scope = ThreadScope(settings.resolve(server, redis), namespace, lease).start()

    def close(self) -> None:
        """Invalidates and releases what this client holds, and fails its waiters."""
        run(self._scope.session.close())
        self._scope.runtime.join(GRACE / 2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()
