"""What a client is in threads and in asyncio alike: above all, how it makes handles."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Generic, TypeVar

from dlock import _checks
from dlock._api.scope import OnLost
from dlock._api.views import ScopeT, Steps
from dlock._checks import Duration
from dlock._core import admin, checkup
from dlock._core.multilock import MultiGrant
from dlock._core.spec import Spec
from dlock._info import Info, Party, ServerInfo
from dlock._runtime import escape, new_id

LockT = TypeVar("LockT")
RWLockT = TypeVar("RWLockT")
SemaphoreT = TypeVar("SemaphoreT")
MultiLockT = TypeVar("MultiLockT")
LatchT = TypeVar("LatchT")
BarrierT = TypeVar("BarrierT")
ElectionT = TypeVar("ElectionT")

MAX_TTL = 365 * 86400


class Factory(Generic[ScopeT, LockT, RWLockT, SemaphoreT, MultiLockT, LatchT, BarrierT, ElectionT]):
    _scope: ScopeT
    _Lock: Callable[..., LockT]
    _RWLock: Callable[..., RWLockT]
    _Semaphore: Callable[..., SemaphoreT]
    _MultiLock: Callable[..., MultiLockT]
    _Latch: Callable[..., LatchT]
    _Barrier: Callable[..., BarrierT]
    _Election: Callable[..., ElectionT]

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

    def election(self, name: str, value: str = "", *, lease: Duration | None = None) -> ElectionT:
        """A leader section. `value` is what others see of this candidate while it leads."""
        shown = escape(_checks.text(value, "value", least=0))
        return self._Election(
            self._scope, self._scope.spec(name, "election", lease=lease, value=shown)
        )

    def _spec(self, name: str) -> Spec:
        return self._scope.spec(name, "lock")

    def _info(self, name: str) -> Steps[Info | None]:
        return admin.info(self._scope.session, self._spec(name))

    def _infos(self, pattern: str) -> Steps[list[Info]]:
        glob = _checks.text(pattern, "pattern")
        return admin.infos(self._scope.session, self._scope.namespace, glob, self._spec)

    def _break_lock(self, name: str, up_to: int | None) -> Steps[list[Party]]:
        token = None if up_to is None else _checks.integer(up_to, "up_to", most=2**63 - 1)
        return admin.break_lock(self._scope.session, self._spec(name), token)

    def _servers(self) -> Steps[list[ServerInfo]]:
        return checkup.servers(self._scope.session, self._spec)
