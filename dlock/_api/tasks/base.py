"""How a task's call finds its session and runs the core, and how it ends an `async with` block."""

from __future__ import annotations

import asyncio
import os
import socket
import sys
from collections.abc import Awaitable, Callable, Coroutine, Generator
from typing import TYPE_CHECKING, Any, Generic, TypeVar, TypeVarTuple

from dlock._api.sessions import BaseSessions
from dlock._api.tasks.grants import Grant
from dlock._errors import DlockError
from dlock._owners.blocks import Block, Blocks, ExitForEachBlock
from dlock._owners.owned import Owned
from dlock._owners.ownership import Caller
from dlock._runtime.base import Steps, T, log
from dlock._runtime.tasks import Tasks, running_loop
from dlock._session.session import Session
from dlock._session.wait import ANSWER_TIME
from dlock._state.entry import Loss
from dlock._transport import dial

Ts = TypeVarTuple("Ts")
GrantT = TypeVar("GrantT")

NOT_ASYNCIO = (
    "dlock.asyncio has to be awaited in an asyncio task; under trio or another event loop, use "
    "dlock.Client in a worker thread"
)


def run(steps: Steps[T]) -> Steps[T]:
    """Marks a coroutine of the core's, which the threaded classes have to run to its end."""
    return steps


class Sessions(BaseSessions):
    """There is a session for each event loop, so a client serves any number, also at once."""

    def _new_session(self, scheduler: Any) -> Session:
        for loop, registry in self._of_this_process():
            if loop.is_closed() and self._started.pop((os.getpid(), loop), None):
                _disown(registry.session)
        runtime, namespace = Tasks(scheduler, self._root or self), self.defaults.namespace
        return Session(runtime, dial.in_asyncio, self.deployment, namespace, Grant)

    @property
    def current(self) -> Session:
        if (loop := running_loop()) is None:
            raise RuntimeError(NOT_ASYNCIO)
        return (self._started.get((os.getpid(), loop)) or self._start(loop)).session

    def caller(self, anyone: bool = False) -> Caller | None:
        """The calling task, if there is one.

        With `anyone` it does not matter who calls, so a callback on the event loop will do.
        """
        if (loop := running_loop()) is None:
            return None
        registry = self._started.get((os.getpid(), loop)) or self._start(loop)
        if task := asyncio.current_task(loop):
            return registry.of_task(task)
        return Caller(registry, "callback", lambda: False) if anyone else None

    def as_caller(
        self, steps: Callable[[Caller, *Ts], Steps[T]], *args: *Ts, anyone: bool = False
    ) -> Steps[T]:
        """Fixes the caller now. Outside a task, it is the task that will run the coroutine."""
        if caller := self.caller(anyone):
            return steps(caller, *args)

        async def later() -> T:
            if caller := self.caller():
                return await steps(caller, *args)
            raise RuntimeError(NOT_ASYNCIO)

        return later()

    def start_as_caller(
        self, steps: Callable[[Caller, *Ts], Steps[None]], *args: *Ts, anyone: bool = False
    ) -> Steps[None]:
        """As `as_caller`, for steps that have to run even if nobody awaits them."""
        return self.as_caller(
            lambda caller: _Eventual(caller.session, steps(caller, *args)), anyone=anyone
        )

    async def close(self) -> None:
        self.closed = True
        for _, registry in self._of_this_process():
            await _on_loop_of(registry.session, _close(registry.session))

    def at_exit(self) -> None:
        for loop, registry in self._of_this_process():
            session = registry.session
            if session.table.entries and not session.closed and not loop.is_running():
                runtime_of(session).loop = last = _LastLoop()
                session.router.forget_connections()
                try:
                    last.run_until_complete(session.close(exiting=True))
                finally:
                    last.close()


async def _exit(looked_up: Block, self: Holdable[Any], raised: object, *_: object) -> None:
    sessions, anyone = self._sessions, bool(self._options.owner)
    block = self._block_to_end(looked_up, lambda: sessions.caller(anyone))
    if block and self._options.named and runtime_of(block.caller.session).loop.is_closed():
        self._close_block(block)  # a named owner's hold can still be released, from this loop
        block = None
    try:
        if block:
            await _on_loop_of(block.caller.session, self._end_block(block, raised))
        else:
            await sessions.as_caller(self._end_without_block, anyone=True)
    except DlockError as failure:
        if not raised:
            raise
        log.debug("not raised over the body's own error: %s", failure)


class Holdable(Blocks, Generic[GrantT]):
    """What `async with` can hold."""

    def __init__(self, sessions: Sessions, owned: Owned) -> None:
        self._sessions, self._owned, self._options = sessions, owned, owned.options

    def __aenter__(self) -> Steps[GrantT]:
        return self._sessions.as_caller(self._enter, self._open_block(sys._getframe().f_back))

    if TYPE_CHECKING:

        async def __aexit__(self, raised: object, *_: object) -> None: ...

    else:
        __aexit__ = ExitForEachBlock(_exit)

    async def _end_block(self, block: Block, raised: object) -> None:
        await self._release_of(block, raised).begin().send()

    async def _end_without_block(self, caller: Caller) -> None:
        await self._owned.release(caller, self._count, None).begin().send()

    def _release(self, count: int, grant: Any = None) -> Steps[None]:
        anyone = self._options.owner is not None
        return self._sessions.as_caller(self._begin_release, count, grant, anyone=anyone)

    def _begin_release(self, caller: Caller, count: int, grant: Any) -> Steps[None]:
        """`NotOwnerError` is raised by the call itself, as by `asyncio.Lock.release`."""
        return _Eventual(caller.session, self._owned.release(caller, count, grant).begin().send())


def runtime_of(session: Session) -> Tasks:
    assert isinstance(session.runtime, Tasks)
    return session.runtime


async def _close(session: Session) -> None:
    if not session.closed:
        await session.close()
        await runtime_of(session).join(ANSWER_TIME / 2)


def _disown(session: Session) -> None:
    """For a session whose event loop is closed. What it holds is left to the lease."""
    session.table.disown(Loss.LOOP_ENDED)
    session.runtime.disown(forked=False)


def _on_loop_of(session: Session, steps: Steps[None]) -> Awaitable[None]:
    """Runs steps that touch a session, which may belong to another event loop than the caller."""
    loop = runtime_of(session).loop
    if loop is running_loop():
        return steps
    if loop.is_closed():
        _disown(session)  # so the steps find everything lost, and need no I/O
        return steps
    return _on_other_loop(loop, steps)


async def _on_other_loop(loop: asyncio.AbstractEventLoop, steps: Steps[None]) -> None:
    """If that loop is stopped, this returns, and the steps run when the loop is next started."""
    future = asyncio.wrap_future(asyncio.run_coroutine_threadsafe(steps, loop))
    while not future.done() and loop.is_running():
        await asyncio.wait([future], timeout=0.1)
    if future.done() and not future.cancelled():
        future.result()


class _LastLoop(asyncio.SelectorEventLoop):
    """For use at exit, when no thread can be started to look up a host."""

    async def getaddrinfo(self, host: Any, port: Any, **hints: Any) -> Any:
        return socket.getaddrinfo(host, port, **hints)


class _Eventual(Coroutine[Any, Any, None]):
    """A coroutine that runs in the background if it is dropped without being awaited.

    asyncio's own `release` and `notify` are plain calls, and code written for them has to work.
    """

    __slots__ = ("_session", "_started", "_steps")

    def __init__(self, session: Session, steps: Steps[None]) -> None:
        self._session, self._steps, self._started = session, steps, False

    def __await__(self) -> Generator[Any, None, None]:
        self._started = True
        return self._steps.__await__()

    def send(self, value: Any) -> Any:
        self._started = True
        return self._steps.send(value)

    def throw(self, *error: Any) -> Any:
        self._started = True
        return self._steps.throw(*error)

    def close(self) -> None:
        self._started = True
        self._steps.close()

    def __del__(self) -> None:
        if not self._started:
            steps = self._steps
            self._session.runtime.call_back(lambda: steps)
