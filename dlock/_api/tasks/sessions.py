"""What stands behind an asyncio client."""

from __future__ import annotations

import asyncio
import socket
from collections.abc import Callable, Coroutine, Generator
from typing import Any, TypeVarTuple

from dlock._api.sessions import Sessions
from dlock._api.tasks.grants import Grant
from dlock._runtime.base import Steps, T
from dlock._runtime.tasks import Tasks
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.wait import GRACE
from dlock._transport import dial

Ts = TypeVarTuple("Ts")


class TaskSessions(Sessions):
    """It belongs to one event loop at a time, and moves on once that loop is closed."""

    _active: tuple[Tasks, Session] | None = None
    _closed = False

    def _on_this_loop(self) -> tuple[Tasks, Session]:
        loop = asyncio.get_running_loop()
        if self._active and self._active[0].loop is not loop:
            if not self._active[0].loop.is_closed():
                raise RuntimeError("this dlock.asyncio.Client is in use on another event loop")
            self._leave_loop("its event loop was closed", forked=False)
        if not self._active:
            runtime, namespace = Tasks(loop, self), self.defaults.namespace
            session = Session(runtime, dial.in_asyncio, self.deployment, namespace, Grant)
            session.table.closed = self._closed
            self._active = runtime, session
        return self._active

    def _leave_loop(self, reason: str, forked: bool) -> None:
        if self._active:
            (runtime, session), self._active = self._active, None
            session.table.disown(reason)
            runtime.disown(forked)

    @property
    def current(self) -> Session:
        return self._on_this_loop()[1]

    def caller(self, anyone: bool = False) -> tuple[Session, Owner] | None:
        """The session and the calling task, if there is one.

        With `anyone` it does not matter who calls, so a callback on the event loop will do.
        """
        try:
            task = asyncio.current_task()
        except RuntimeError:
            return None
        session = self._on_this_loop()[1]
        if task:
            return session, session.owners.of_task(task)
        return (session, session.owners.new("callback", lambda: False)) if anyone else None

    def as_caller(
        self, steps: Callable[[Session, Owner, *Ts], Steps[T]], *args: *Ts, anyone: bool = False
    ) -> Steps[T]:
        """Fixes the owner now. Outside a task it is the task that will run the coroutine."""
        if caller := self.caller(anyone):
            return steps(*caller, *args)

        async def later() -> T:
            return await self.as_caller(steps, *args)

        return later()

    async def close(self) -> None:
        runtime, session = self._on_this_loop()
        self._closed = True
        await session.close()
        await runtime.join(GRACE / 2)

    def at_exit(self) -> None:
        if not self._active or self._active[0].loop.is_running():
            return
        runtime, session = self._active
        if session.table.rows:
            runtime.loop = loop = _LastLoop()
            session.router.forget_connections()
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
