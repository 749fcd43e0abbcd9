"""What stands behind an asyncio client."""

from __future__ import annotations

import asyncio
import os
import socket
from collections.abc import Awaitable, Callable, Coroutine, Generator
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


NOT_ASYNCIO = (
    "dlock.asyncio has to be awaited in an asyncio task; under trio or another event loop, use "
    "dlock.Client in a worker thread"
)
LOOP_ENDED = "its event loop has ended"


class TaskSessions(Sessions):
    """Its place is the event loop, so it serves any number of them, also at once."""

    def _new_session(self, loop: Any) -> Session:
        for other, session in self._own():
            if other.is_closed() and self._started.pop((os.getpid(), other), None):
                _abandon(session)
        runtime, namespace = Tasks(loop, self._root or self), self.defaults.namespace
        return Session(runtime, dial.in_asyncio, self.deployment, namespace, Grant)

    @property
    def current(self) -> Session:
        loop = asyncio._get_running_loop()
        if loop is None:
            raise RuntimeError(NOT_ASYNCIO)
        return self._started.get((os.getpid(), loop)) or self._start(loop)

    def caller(self, anyone: bool = False) -> tuple[Session, Owner] | None:
        """The session and the calling task, if there is one.

        With `anyone` it does not matter who calls, so a callback on the event loop will do.
        """
        if (loop := asyncio._get_running_loop()) is None:
            return None
        session = self._started.get((os.getpid(), loop)) or self._start(loop)
        if task := asyncio.current_task(loop):
            return session, session.owners.of_task(task)
        return (session, session.owners.new("callback", lambda: False)) if anyone else None

    def as_caller(
        self, steps: Callable[[Session, Owner, *Ts], Steps[T]], *args: *Ts, anyone: bool = False
    ) -> Steps[T]:
        """Fixes the owner now. Outside a task it is the task that will run the coroutine."""
        if caller := self.caller(anyone):
            return steps(*caller, *args)

        async def later() -> T:
            if caller := self.caller():
                return await steps(*caller, *args)
            raise RuntimeError(NOT_ASYNCIO)

        return later()

    async def close(self) -> None:
        self.closed = True
        for _, session in self._own():
            await on_loop_of(session, _close(session))

    def at_exit(self) -> None:
        for loop, session in self._own():
            if session.table.rows and not session.table.closed and not loop.is_running():
                _runtime(session).loop = last = _LastLoop()
                session.router.forget_connections()
                try:
                    last.run_until_complete(session.close(exiting=True))
                finally:
                    last.close()


def _runtime(session: Session) -> Tasks:
    assert isinstance(session.runtime, Tasks)
    return session.runtime


def loop_of(session: Session) -> asyncio.AbstractEventLoop:
    return _runtime(session).loop


async def _close(session: Session) -> None:
    if not session.table.closed:
        await session.close()
        await _runtime(session).join(GRACE / 2)


def _abandon(session: Session) -> None:
    """What it holds is left to its lease."""
    session.table.disown(LOOP_ENDED)
    session.runtime.disown(forked=False)


def on_loop_of(session: Session, steps: Steps[None]) -> Awaitable[None]:
    """Runs steps that touch a session, which may belong to another event loop than the caller."""
    loop = loop_of(session)
    if loop is asyncio._get_running_loop():
        return steps
    if loop.is_closed():
        _abandon(session)  # so the steps find everything lost, and need no I/O
        return steps
    return _from_afar(loop, steps)


async def _from_afar(loop: asyncio.AbstractEventLoop, steps: Steps[None]) -> None:
    """A loop that is stopped runs them when it is next started."""
    future = asyncio.wrap_future(asyncio.run_coroutine_threadsafe(steps, loop))
    while not future.done() and loop.is_running():
        await asyncio.wait([future], timeout=0.1)
    if future.done() and not future.cancelled():
        future.result()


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
