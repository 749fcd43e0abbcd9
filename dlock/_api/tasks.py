"""The client and its locks, for asyncio.

Methods that depend on who calls are plain functions that return a coroutine. The owner is thus
the task that made the call, even if `wait_for` or `gather` runs the coroutine in another.
"""

from __future__ import annotations

import asyncio
import functools
import inspect
import math
import socket
from collections.abc import Awaitable, Callable, Coroutine
from types import TracebackType
from typing import Any, ParamSpec, Self, TypeVar

import redis.asyncio

from dlock import _checks
from dlock._api.base import Holdable, OnLost, Scope, check_interrupt, check_span, timed_out
from dlock._checks import Duration
from dlock._core import survey
from dlock._core.acquire import acquire
from dlock._core.entry import Grant
from dlock._core.release import Release, extend
from dlock._core.session import Session
from dlock._core.wait import GRACE, Interrupt, Wait
from dlock._drivers.tasks import Tasks
from dlock._errors import DlockError
from dlock._info import Info
from dlock._net import settings
from dlock._runtime import Caller, log

P = ParamSpec("P")
T = TypeVar("T")
Steps = Coroutine[Any, Any, T]


class TaskScope(Scope):
    """It belongs to one event loop at a time, and moves on once that loop is closed."""

    _current: tuple[Tasks, Session] | None = None
    closed = False

    def _on_this_loop(self) -> tuple[Tasks, Session]:
        loop = asyncio.get_running_loop()
        if self._current and self._current[0].loop is not loop:
            if not self._current[0].loop.is_closed():
                raise RuntimeError("this dlock.asyncio.Client is in use on another event loop")
            self._leave_loop("its event loop was closed", forked=False)
        if not self._current:
            runtime = Tasks(loop)
            self._current = runtime, self.new_session(runtime)
            self._current[1].ledger.closed = self.closed
        return self._current

    def _leave_loop(self, reason: str, forked: bool) -> None:
        if self._current:
            (runtime, session), self._current = self._current, None
            session.ledger.disown(reason)
            runtime.disown(forked)

    @property
    def session(self) -> Session:
        return self._on_this_loop()[1]

    def view(self) -> tuple[Session, Caller] | None:
        try:
            task = asyncio.current_task()
        except RuntimeError:
            return None
        runtime, session = self._on_this_loop()
        return (session, runtime.caller(task)) if task else None

    def as_caller(self, steps: Callable[[Session, Caller], Steps[T]]) -> Steps[T]:
        """Fixes the owner now. Outside a task it is the task that will run the coroutine."""
        if view := self.view():
            return steps(*view)

        async def later() -> T:
            return await self.as_caller(steps)

        return later()

    async def close(self) -> None:
        runtime, session = self._on_this_loop()
        self.closed = True
        await session.close()
        await runtime.join(GRACE / 2)

    def at_exit(self) -> None:
        if not self._current or self._current[0].loop.is_running():
            return
        runtime, session = self._current
        if session.ledger.entries:
            runtime.loop = loop = _LastLoop()
            session.link.forget_connections()
            try:
                loop.run_until_complete(session.close(exiting=True))
            finally:
                loop.close()

    def after_fork(self) -> None:
        self._leave_loop("it belongs to the parent process", forked=True)


class _LastLoop(asyncio.SelectorEventLoop):
    """For use at exit, when no thread can be started to look up a host."""

    async def getaddrinfo(self, host: Any, port: Any, **hints: Any) -> Any:
        return socket.getaddrinfo(host, port, **hints)


class Client:
    """Makes locks on one Redis deployment. It does no I/O until a lock is used."""

    def __init__(
        self,
        server: str | redis.asyncio.Redis | None = None,
        *,
        namespace: str = "dlock",
        lease: Duration = 10.0,
    ) -> None:
        self._scope = TaskScope(settings.resolve(server, redis.asyncio), namespace, lease)

    def lock(
        self,
        name: str,
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: OnLost | None = None,
    ) -> Lock:
        """A reentrant mutex."""
        spec = self._scope.spec(
            name, "lock", fair=fair, lease=lease, renew=renew, owner=owner, on_lost=on_lost
        )
        return Lock(self._scope, spec)

    async def aclose(self) -> None:
        """Invalidates and releases what this client holds, and fails its waiters."""
        await self._scope.close()

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, *exc_info: object) -> None:
        await self.aclose()


class Lock(Holdable[TaskScope]):
    """A reentrant mutex across processes."""

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[bool]:
        """Takes one hold. False only ever means that the lock was busy."""
        check_interrupt(interrupt)
        span = _checks.timeout(timeout, blocking)

        async def steps(session: Session, caller: Caller) -> bool:
            wait = Wait(session.runtime, self._spec.name, span, interrupt)
            return await acquire(session, self._spec, caller, wait) is not None

        return self._scope.as_caller(steps)

    def release(self) -> Steps[None]:
        """Gives back one hold. The last one frees the lock."""
        return self._scope.as_caller(
            lambda s, caller: Release(s, self._spec, caller).begin().send()
        )

    def hold(self, timeout: Duration | None = None) -> Hold:
        """A context manager and decorator that raises `AcquireTimeout` if the lock stays busy."""
        return Hold(self, _checks.timeout(timeout))

    def __aenter__(self) -> Steps[Grant]:
        return self._enter(math.inf)

    def _enter(self, timeout: float) -> Steps[Grant]:
        async def steps(session: Session, caller: Caller) -> Grant:
            wait = Wait(session.runtime, self._spec.name, timeout)
            grant = await acquire(session, self._spec, caller, wait)
            if grant is None:
                raise timed_out(self._spec, timeout)
            return grant

        return self._scope.as_caller(steps)

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        try:
            await self.release()
        except DlockError as failure:
            if kind is None:
                raise
            log.debug("not raised over the body's own error: %s", failure)

    def extend(self, seconds: Duration | None = None) -> Steps[None]:
        """Renews now, so that the hold lasts for at least `seconds`, or one lease."""
        span = check_span(seconds)
        return self._scope.as_caller(lambda s, caller: extend(s, self._spec, caller, span))

    async def locked(self) -> bool:
        """Whether anyone holds it, as Redis sees it."""
        return (await survey.status(self._scope.session, self._spec))[1] > 0

    async def queue_length(self) -> int:
        """How many wait for this name, in all processes."""
        return (await survey.status(self._scope.session, self._spec))[0]

    async def info(self) -> Info:
        """The name's holders and waiters, in order."""
        return await survey.info(self._scope.session, self._spec)


class Hold:
    """What `hold()` returns. It may be entered many times, and by many tasks."""

    def __init__(self, lock: Lock, timeout: float) -> None:
        self._lock, self._timeout = lock, timeout

    def __aenter__(self) -> Steps[Grant]:
        return self._lock._enter(self._timeout)

    async def __aexit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        await self._lock.__aexit__(kind, error, traceback)

    def __call__(self, function: Callable[P, Awaitable[T]]) -> Callable[P, Steps[T]]:
        if not inspect.iscoroutinefunction(function):
            raise TypeError(f"{function!r} is not an async function")

        @functools.wraps(function)
        async def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            async with self:
                result: T = await function(*args, **kwargs)
                return result

        return guarded
