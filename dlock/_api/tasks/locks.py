"""The kinds of lock."""

from __future__ import annotations

from dlock import _checks
from dlock._api.tasks.condition import Condition
from dlock._api.tasks.holding import Hold, Holding
from dlock._api.tasks.scope import Eventual, TaskScope
from dlock._api.views import Named, Permits, Several, Single, Steps
from dlock._checks import Duration
from dlock._core import survey
from dlock._core.entry import Grant
from dlock._core.multilock import MultiGrant
from dlock._core.release import release_after
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._core.wait import Interrupt, OnQueued
from dlock._info import Info
from dlock._runtime import Caller


class _OneName(Single[TaskScope], Holding[Grant]):
    async def info(self) -> Info:
        """The name's holders and waiters, in order."""
        return await survey.info(self._scope.session, self._spec)

    async def position(self) -> int | None:
        """The place in the queue, from 1, of this handle's first waiter; None if it has none."""
        return await survey.position(self._scope.session, self._spec)

    def release_after(self, seconds: Duration, *, grant: Grant | None = None) -> Steps[None]:
        """Gives up the last hold now, and has Redis keep everyone out for `seconds` more."""
        span = _checks.delay(seconds)

        def steps(session: Session, caller: Caller) -> Steps[None]:
            return Eventual(session, release_after(session, self._spec, caller, span, grant).send())

        return self._scope.as_caller(steps, anyone=bool(self._spec.owner))


class Lock(_OneName):
    """A reentrant mutex across processes."""

    def condition(self, name: str = "default") -> Condition:
        """One of this lock's conditions, which every process knows by the same name."""
        return Condition(self, name)


class ReadLock(_OneName):
    """The reentrant read side of an `RWLock`."""


class RWLock(Named[TaskScope]):
    """Many readers, or one writer. The writer may read too, but a reader may not write."""

    def __init__(self, scope: TaskScope, read: Spec, write: Spec) -> None:
        super().__init__(scope, write)
        self.read, self.write = ReadLock(scope, read), Lock(scope, write)


class Semaphore(Permits[TaskScope], _OneName):
    """Leased permits, which belong to this handle."""

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        permits: int = 1,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> Steps[bool]:
        """Takes all of the permits, or none."""
        span, count = _checks.timeout(timeout, blocking), self._check_permits(permits)
        return self._acquire(span, count, interrupt, on_queued)

    def release(self, permits: int = 1, *, grant: Grant | None = None) -> Steps[None]:
        """Returns permits: those of `grant`, else the caller's newest, else the handle's oldest."""
        return self._release(self._check_release(permits, grant), grant)

    def hold(self, timeout: Duration | None = None, *, permits: int = 1) -> Hold[Grant]:
        return Hold(self, _checks.timeout(timeout), self._check_permits(permits))

    async def available(self) -> int:
        """How many permits are free, as Redis sees it."""
        return await self._available(self._scope.session)


class MultiLock(Several[TaskScope], Holding[MultiGrant]):
    """Several locks, held all together or not at all."""

    async def info(self) -> list[Info]:
        return [await survey.info(self._scope.session, spec) for spec in self._specs]
