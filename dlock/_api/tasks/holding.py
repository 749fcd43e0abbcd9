"""Acquiring and releasing, for every kind of lock."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Awaitable, Callable
from typing import Generic, ParamSpec, TypeVar

from dlock import _checks
from dlock._api.tasks.scope import Eventual, TaskScope
from dlock._api.views import GrantT, Holdable, Steps, check_span, check_wait
from dlock._checks import Duration
from dlock._core.entry import Grant
from dlock._core.session import Session
from dlock._core.wait import Interrupt, OnQueued, Wait
from dlock._errors import DlockError
from dlock._runtime import Caller, log

P = ParamSpec("P")
T = TypeVar("T")


class Holding(Holdable[TaskScope, GrantT]):
    def _acquire(
        self,
        timeout: float,
        count: int,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> Steps[bool]:
        if interrupt is not None or on_queued is not None:
            check_wait(interrupt, on_queued)
        return self._scope.as_caller(self._try_to_take, timeout, count, interrupt, on_queued)

    async def _try_to_take(
        self,
        session: Session,
        caller: Caller,
        timeout: float,
        count: int,
        interrupt: Interrupt | None,
        on_queued: OnQueued | None,
    ) -> bool:
        wait = Wait(session.runtime, self._spec.name, timeout, interrupt, on_queued)
        return await self._take(session, caller, wait, count) is not None

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> Steps[bool]:
        """Takes one hold. False only ever means that the lock was busy."""
        return self._acquire(_checks.timeout(timeout, blocking), 1, interrupt, on_queued)

    def _release(self, count: int, grant: Grant | None = None) -> Steps[None]:
        def steps(session: Session, caller: Caller) -> Steps[None]:
            release = self._give(session, caller, count, grant).begin()
            if release.refusal:
                raise release.refusal
            return Eventual(session, release.send())

        return self._scope.as_caller(steps, anyone=bool(self._spec.owner))

    def release(self) -> Steps[None]:
        """Gives back one hold, at once. Await it to know that Redis has heard."""
        return self._release(1)

    def hold(self, timeout: Duration | None = None) -> Hold[GrantT]:
        """A context manager and decorator that raises `AcquireTimeout` if the lock stays busy."""
        return Hold(self, _checks.timeout(timeout), 1)

    def __aenter__(self) -> Steps[GrantT]:
        return self._enter(math.inf, 1)

    def _enter(self, timeout: float, count: int) -> Steps[GrantT]:
        return self._scope.as_caller(self._must_take, timeout, count)

    async def _must_take(
        self, session: Session, caller: Caller, timeout: float, count: int
    ) -> GrantT:
        grant = await self._take(
            session, caller, Wait(session.runtime, self._spec.name, timeout), count
        )
        if grant is None:
            raise self._timed_out(timeout)
        return grant

    async def __aexit__(self, raised: object, *_: object, count: int = 1) -> None:
        try:
            await self._release(count)
        except DlockError as failure:
            if not raised:
                raise
            log.debug("not raised over the body's own error: %s", failure)

    def extend(self, seconds: Duration | None = None) -> Steps[None]:
        """Renews now, so that the hold lasts for at least `seconds`, or one lease."""
        return self._scope.as_caller(self._extend, check_span(seconds))

    async def locked(self) -> bool:
        """Whether it is taken, as Redis sees it."""
        return await self._locked(self._scope.session)

    async def queue_length(self) -> int:
        """How many wait for it, in all processes."""
        return await self._queue_length(self._scope.session)


class Hold(Generic[GrantT]):
    """What `hold()` returns. It may be entered many times, and by many tasks."""

    def __init__(self, lock: Holding[GrantT], timeout: float, count: int) -> None:
        self._lock, self._timeout, self._count = lock, timeout, count

    def __aenter__(self) -> Steps[GrantT]:
        return self._lock._enter(self._timeout, self._count)

    async def __aexit__(self, raised: object, *_: object) -> None:
        await self._lock.__aexit__(raised, count=self._count)

    def __call__(self, function: Callable[P, Awaitable[T]]) -> Callable[P, Steps[T]]:
        if not inspect.iscoroutinefunction(function):
            raise TypeError(f"{function!r} is not an async function")

        @functools.wraps(function)
        async def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            async with self:
                result: T = await function(*args, **kwargs)
                return result

        return guarded
