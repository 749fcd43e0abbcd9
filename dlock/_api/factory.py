"""How a client makes handles: the same for threads and asyncio, but for the classes."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from dlock import _checks
from dlock._api.scope import OnLost
from dlock._api.views import ScopeT
from dlock._checks import Duration
from dlock._core.multilock import MultiGrant
from dlock._runtime import new_id

LockT = TypeVar("LockT")
RWLockT = TypeVar("RWLockT")
SemaphoreT = TypeVar("SemaphoreT")
MultiLockT = TypeVar("MultiLockT")
LatchT = TypeVar("LatchT")
BarrierT = TypeVar("BarrierT")

MAX_TTL = 365 * 86400


class Factory(Generic[ScopeT, LockT, RWLockT, SemaphoreT, MultiLockT, LatchT, BarrierT]):
    _scope: ScopeT
    _Lock: Callable[..., LockT]
    _RWLock: Callable[..., RWLockT]
    _Semaphore: Callable[..., SemaphoreT]
    _MultiLock: Callable[..., MultiLockT]
    _Latch: Callable[..., LatchT]
    _Barrier: Callable[..., BarrierT]

    def lock(
        self,
        name: str,
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: OnLost | None = None,
    ) -> LockT:
        """A reentrant mutex."""
        spec = self._scope.spec(name, "lock", fair, lease, renew, owner, on_lost)
        return self._Lock(self._scope, spec)

    def rwlock(
        self,
        name: str,
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: OnLost | None = None,
    ) -> RWLockT:
        """A pair of locks, `read` and `write`. The second is the same lock as `lock(name)`."""
        terms = name, "lock", fair, lease, renew, owner, on_lost
        scope = self._scope
        return self._RWLock(scope, scope.spec(*terms, mode="shared"), scope.spec(*terms))

    def semaphore(
        self,
        name: str,
        permits: int,
        *,
        fair: bool = False,
        max_queue: int | None = None,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: OnLost | None = None,
    ) -> SemaphoreT:
        """Leased permits. They belong to the handle, so any thread or task may return them."""
        limit = _checks.integer(permits, "permits")
        terms = name, "semaphore", fair, lease, renew, owner, on_lost
        spec = self._scope.spec(*terms, mode="shared", limit=limit)
        spec.owner = spec.owner or new_id()
        if max_queue is not None:
            spec.room = _checks.integer(max_queue, "max_queue", 0, _checks.MAX_WAITERS)
        return self._Semaphore(self._scope, spec)

    def multilock(
        self,
        names: Iterable[str],
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: Callable[[MultiGrant], object] | None = None,
    ) -> MultiLockT:
        """All of the locks, or none."""
        if isinstance(names, str | bytes):
            raise TypeError("names must be a collection of names, not a single one")
        ordered = sorted({_checks.text(name, "name") for name in names})
        if not ordered:
            raise ValueError("names must not be empty")
        _checks.callback(on_lost, "on_lost")
        specs = [self._scope.spec(name, "lock", fair, lease, renew, owner) for name in ordered]
        return self._MultiLock(self._scope, specs, on_lost)

    def latch(self, name: str, count: int, *, ttl: Duration = 86400) -> LatchT:
        """Opens once it has been counted down `count` times, and stays open for `ttl`."""
        limit, span = _checks.integer(count, "count", 0), _checks.lease(ttl, "ttl", MAX_TTL)
        spec = self._scope.spec(name, "latch", mode="shared", limit=limit, ttl=span)
        return self._Latch(self._scope, spec)

    def barrier(
        self,
        name: str,
        parties: int,
        action: Callable[[], object] | None = None,
        timeout: Duration | None = None,
    ) -> BarrierT:
        """Lets `parties` callers go on together, again and again."""
        limit = _checks.integer(parties, "parties", most=_checks.MAX_WAITERS)
        _checks.callback(action, "action")
        spec = self._scope.spec(name, "barrier", mode="shared", limit=limit, action=bool(action))
        return self._Barrier(self._scope, spec, action, _checks.patience(timeout))
