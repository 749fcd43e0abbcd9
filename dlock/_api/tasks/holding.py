"""Acquiring and releasing, for every kind of lock."""

from __future__ import annotations

import functools
import math
import os
import weakref
from collections.abc import Awaitable, Callable
from typing import Any, Generic, ParamSpec, TypeVar

from dlock import _checks
from dlock._api import guard
from dlock._api.blocks import OpenBlock, OpenBlocks, calling_frame
from dlock._api.tasks.sessions import Eventual, TaskSessions, loop_of, on_loop_of
from dlock._checks import Duration
from dlock._errors import DlockError
from dlock._primitives.holdable import Holdable
from dlock._runtime.base import Steps, T, log
from dlock._session.grant import Grant
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.wait import Interrupt, OnQueued, Wait, check_wait

P = ParamSpec("P")
GrantT = TypeVar("GrantT")


class Block(Generic[GrantT]):
    """What `async with` can hold."""

    _timeout, _count = math.inf, 1
    _interrupt: Interrupt | None = None

    def __init__(self, sessions: TaskSessions, primitive: Holdable) -> None:
        self._sessions, self._primitive, self._options = sessions, primitive, primitive.options
        self._blocks = OpenBlocks()

    def __aenter__(self) -> Steps[GrantT]:
        return self._sessions.as_caller(self._enter, OpenBlock(calling_frame()))

    async def _enter(self, session: Session, caller: Owner, block: OpenBlock) -> GrantT:
        try:
            self._blocks.open(block, session, caller)
            wait = Wait(session.runtime, self._options.name, self._timeout, self._interrupt)
            wait.block = weakref.ref(block)
            grant: GrantT | None = await self._primitive.acquire(session, caller, wait, self._count)
            if grant is None:
                raise self._primitive.timed_out(self._timeout)
        except BaseException:
            self._blocks.close(block)
            raise
        block.grant = grant
        return grant

    async def __aexit__(self, raised: object, *_: object) -> None:
        if block := self._blocks.find(calling_frame(), self._ask):
            self._blocks.close(block)
        # A named owner's hold can be released from here, though its own loop has ended.
        ended = block and self._options.named and loop_of(block.session).is_closed()
        try:
            if not block or ended or block.session.table.pid != os.getpid():
                await self._sessions.as_caller(self._exit_as_caller, anyone=True)
            else:
                await on_loop_of(block.session, self._exit(block, raised))
        except DlockError as failure:
            if not raised:
                raise
            log.debug("not raised over the body's own error: %s", failure)

    async def _exit(self, block: OpenBlock, raised: object) -> None:
        given = block.session, block.caller, self._count, block.grant, raised
        await self._primitive.end_block(*given).begin().send()

    async def _exit_as_caller(self, session: Session, caller: Owner) -> None:
        await self._primitive.release(session, caller, self._count).begin().send()

    def _ask(self) -> tuple[Owner | None, Any]:
        caller = self._sessions.caller(anyone=bool(self._options.owner))
        return (caller[1], self._primitive.grant(*caller)) if caller else (None, None)


class BaseLock(Block[GrantT]):
    """A handle is cheap, and tasks may share one."""

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> Steps[bool]:
        """Await it to take one hold. False only ever means that the lock was busy.

        Setting `interrupt` ends the wait. If it has to wait, it calls `on_queued(place)` once.
        """
        return self._acquire(_checks.timeout(timeout, blocking), 1, interrupt, on_queued)

    def release(self) -> Steps[None]:
        """Gives back one hold, at once. Await it to know that Redis has heard."""
        return self._release(1)

    def hold(self, timeout: Duration | None = None) -> Hold[GrantT]:
        """A context manager and decorator that raises `AcquireTimeout` if the lock stays busy."""
        return Hold(self, _checks.timeout(timeout), 1)

    def extend(self, seconds: Duration | None = None) -> Steps[None]:
        """Renews now, so that the hold lasts for at least `seconds`, or one lease."""
        return self._sessions.as_caller(self._primitive.extend, _checks.extension(seconds))

    def owned(self) -> bool:
        """Whether the caller holds it. No I/O."""
        return self.hold_count > 0

    @property
    def hold_count(self) -> int:
        """How many holds or permits the caller has; 0 when it has none, or lost them."""
        caller = self._sessions.caller(anyone=bool(self._options.owner))
        return self._primitive.hold_count(*caller) if caller else 0

    @property
    def grant(self) -> GrantT | None:
        """The caller's grant; None when it is not held."""
        grant: GrantT | None = self._ask()[1]
        return grant

    @property
    def fair(self) -> bool:
        """Whether it waits in the order of arrival, and never barges."""
        return self._options.fair

    async def locked(self) -> bool:
        """Whether it is taken, as Redis sees it."""
        return await self._primitive.locked(self._sessions.current)

    async def queue_length(self) -> int:
        """How many wait for it, in all processes."""
        return await self._primitive.queue_length(self._sessions.current)

    def _acquire(
        self, timeout: float, count: int, interrupt: Interrupt | None, on_queued: OnQueued | None
    ) -> Steps[bool]:
        check_wait(interrupt, on_queued)
        return self._sessions.as_caller(self._try, timeout, count, interrupt, on_queued)

    async def _try(
        self,
        session: Session,
        caller: Owner,
        timeout: float,
        count: int,
        interrupt: Interrupt | None,
        on_queued: OnQueued | None,
    ) -> bool:
        wait = Wait(session.runtime, self._options.name, timeout, interrupt, on_queued)
        return await self._primitive.acquire(session, caller, wait, count) is not None

    def _release(self, count: int, grant: Grant | None = None) -> Steps[None]:
        def steps(session: Session, caller: Owner) -> Steps[None]:
            release = self._primitive.release(session, caller, count, grant).begin()
            if release.refusal:
                raise release.refusal
            return Eventual(session, release.send())

        return self._sessions.as_caller(steps, anyone=bool(self._options.owner))


class Hold(Block[GrantT]):
    """What `hold()` returns. It may be entered many times, and by many tasks."""

    def __init__(self, lock: BaseLock[GrantT], timeout: float, count: int) -> None:
        super().__init__(lock._sessions, lock._primitive)
        self._timeout, self._count = timeout, count

    def __call__(self, function: Callable[P, Awaitable[T]]) -> Callable[P, Steps[T]]:
        """Makes an async function hold the lock whenever it runs."""
        guard.check_async_function(function)

        @functools.wraps(function)
        async def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            async with self:
                result: T = await function(*args, **kwargs)
                return guard.check_result(function, result)

        return guarded
