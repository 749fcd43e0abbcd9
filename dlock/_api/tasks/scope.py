"""What stands behind an asyncio client."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeVar, TypeVarTuple

from dlock._api.scope import Scope
from dlock._api.views import Steps
from dlock._core.session import Session
from dlock._core.wait import GRACE
from dlock._drivers.tasks import Tasks
from dlock._runtime import Caller

T = TypeVar("T")
Ts = TypeVarTuple("Ts")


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

    def view(self, anyone: bool = False) -> tuple[Session, Caller] | None:
        try:
            task = asyncio.current_task()
        except RuntimeError:
            return None
        runtime, session = self._on_this_loop()
        if task:
            return session, runtime.caller(task)
        return (session, Caller("callback", lambda: False)) if anyone else None

    def as_caller(
        self, steps: Callable[[Session, Caller, *Ts], Steps[T]], *args: *Ts, anyone: bool = False
    ) -> Steps[T]:
        """Fixes the owner now. Outside a task it is the task that will run the coroutine."""
        if view := self.view(anyone):
            return steps(*view, *args)

        async def later() -> T:
            return await self.as_caller(steps, *args)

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


class Eventual(Coroutine[Any, Any, None]):
    """A coroutine that runs in the background if it is dropped without being awaited.

    asyncio's own `release` and `notify` are plain calls, and code written for them has to work.
    """

    __slots__ = ("_session", "_steps", "_taken")

    def __init__(self, session: Session, steps: Steps[None]) -> None:
        self._session, self._steps, self._taken = session, steps, False

    def __await__(self) -> Generator[Any, None, None]:
        self._taken = True
        return self._steps.__await__()

    def send(self, value: Any) -> Any:
        self._taken = True
        return self._steps.send(value)

    def throw(self, *error: Any) -> Any:
        self._taken = True
        return self._steps.throw(*error)

    def close(self) -> None:
        self._taken = True
        self._steps.close()

    def __del__(self) -> None:
        if not self._taken:
            steps = self._steps
            self._session.runtime.call_back(lambda: steps)
