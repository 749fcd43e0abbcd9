"""Runs the core in asyncio, on the connections of `redis.asyncio`."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import math
import os
import weakref
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from typing import Any, Self

import redis

from dlock._net.memory import FakeWire
from dlock._net.resp import Reader
from dlock._runtime import FIRST_PART, Caller, Hear, Parker, Wire, clock, log, outcome

_inherited: list[object] = []  # a parent's connections: closing them would disturb its event loop


class _Parker:
    __slots__ = ("_future", "_loop", "_permit")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._permit = False
        self._future: asyncio.Future[None] | None = None

    def park(self, until: float) -> Awaitable[None]:
        """A bare future where that will do, since there may be a hundred thousand waiters."""
        self._future = future = self._loop.create_future()
        if self._permit:
            self._permit = False
            future.set_result(None)
        elif until < math.inf:
            return self._with_timer(future, until)
        return future

    async def _with_timer(self, future: asyncio.Future[None], until: float) -> None:
        timer = self._loop.call_later(until - clock(), self.unpark)
        try:
            await future
        finally:
            timer.cancel()
        self._permit = False  # a second unpark, before the caller has looked at anything

    def unpark(self) -> None:
        if self._future and not self._future.done() and not self._loop.is_closed():
            self._future.set_result(None)
        else:
            self._permit = True

    def interrupt(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(self.unpark)


class _Wire(asyncio.Protocol):
    """redis-py connects, with TLS and credentials. From then on its transport is used directly."""

    def __init__(self, connection: Any, loop: asyncio.AbstractEventLoop) -> None:
        self._connection, self._loop = connection, loop
        self._transport: asyncio.Transport = connection._writer.transport
        self._transport.set_protocol(self)
        self._reader = Reader()
        self._failure: Exception | None = None
        self._poked = False
        self._news: asyncio.Future[None] | None = None
        self._alarm: asyncio.TimerHandle | None = None
        self._alarm_at = math.inf

    def data_received(self, data: bytes) -> None:
        try:
            self._reader.feed(data)
        except redis.RedisError as error:
            self._failure = error
        self._wake()

    def connection_lost(self, exc: Exception | None) -> None:
        self._failure = redis.ConnectionError(str(exc or "Connection closed by server"))
        self._wake()

    def _wake(self) -> None:
        if self._news and not self._news.done() and not self._loop.is_closed():
            self._news.set_result(None)

    def _ring(self) -> None:
        self._alarm_at = math.inf
        self._wake()

    def _next_news(self, until: float) -> asyncio.Future[None]:
        if self._failure:
            raise self._failure
        # An alarm that is early only costs a turn of the loop, so most requests need set none.
        if until < self._alarm_at:
            if self._alarm:
                self._alarm.cancel()
            self._alarm, self._alarm_at = self._loop.call_later(until - clock(), self._ring), until
        self._news = self._loop.create_future()
        return self._news

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]:
        if self._failure or self._transport.is_closing():
            raise self._failure or redis.ConnectionError("Connection closed by server")
        self._transport.write(data)
        if not replies:
            return []
        reader, until = self._reader, clock() + limit
        await self._next_news(until)
        while len(reader.replies) < replies:
            if clock() >= until:
                raise redis.TimeoutError("Timeout waiting for a reply")
            await self._next_news(until)
        answers, reader.replies = reader.replies, []
        return answers

    async def receive(self, until: float) -> Any:
        while not self._reader.replies:
            if self._poked or clock() >= until:
                self._poked = False
                return None
            await self._next_news(until)
        return self._reader.replies.pop(0)

    def poke(self) -> None:
        self._poked = True
        self._wake()

    def as_feed(self) -> Self:
        return self

    def park(self, parker: Parker, until: float, hear: Hear) -> Awaitable[None]:
        return parker.park(until)

    def is_broken(self) -> bool:
        return bool(self._failure or self._reader.replies or self._transport.is_closing())

    async def close(self) -> None:
        if self._alarm:
            self._alarm.cancel()
        with contextlib.suppress(RuntimeError):  # the loop may be closed
            self._transport.abort()
        await _disconnect(self._connection)

    def drop(self, forked: bool) -> None:
        """Lets go of the socket without the event loop, which is closed or is the parent's."""
        sock = not self._transport.is_closing() and self._transport.get_extra_info("socket")
        if forked:
            _inherited.append(self)
        if not sock or sock.fileno() < 0:
            return
        if forked:
            nothing = os.open(os.devnull, os.O_RDONLY)
            os.dup2(nothing, sock.fileno(), inheritable=False)
            os.close(nothing)
        elif hasattr(sock, "_sock"):
            sock._sock.close()


async def _disconnect(connection: Any) -> None:
    with contextlib.suppress(redis.RedisError, RuntimeError):
        await connection.disconnect(nowait=True)


class _Running(weakref.ref["asyncio.Task[Any]"]):
    """Called, it says whether the task still runs."""

    __slots__ = ()

    def __call__(self) -> Any:
        task = super().__call__()
        return task is not None and not task.done()


class Tasks:
    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self.now = clock
        self.loop = loop
        self._callers: weakref.WeakKeyDictionary[asyncio.Task[Any], Caller]
        self._callers = weakref.WeakKeyDictionary()
        self._tasks: set[asyncio.Task[None]] = set()
        self._wires: weakref.WeakSet[_Wire] = weakref.WeakSet()

    def caller(self, task: asyncio.Task[Any]) -> Caller:
        caller = self._callers.get(task)
        if caller is None:
            caller = Caller(task.get_name(), _Running(task))
            self._callers[task] = caller
        return caller

    def parker(self) -> _Parker:
        return _Parker(self.loop)

    def event(self) -> asyncio.Event:
        return asyncio.Event()

    async def connect(self, kind: type, options: Mapping[str, Any], limit: float) -> Wire:
        # With a socket_timeout redis-py uses wait_for, which in Python 3.11 can swallow a cancel.
        connection = kind(**options, socket_timeout=None, socket_connect_timeout=None)
        timeout, rest = asyncio.timeout(None), limit * (1 - FIRST_PART)
        alarm = self.loop.call_later(
            limit - rest, lambda: timeout.reschedule(self.loop.time() + rest)
        )
        try:
            async with timeout:
                try:
                    await connection.connect()
                finally:
                    alarm.cancel()
        except BaseException as error:
            await _disconnect(connection)
            if isinstance(error, TimeoutError):
                raise redis.TimeoutError("Timeout connecting to server") from None
            raise
        if not hasattr(connection._writer.transport, "set_protocol"):
            return FakeWire(connection)
        wire = _Wire(connection, self.loop)
        self._wires.add(wire)
        return wire

    def spawn(self, job: Callable[[], Coroutine[Any, Any, None]], name: str) -> None:
        def restart(task: asyncio.Task[None]) -> None:
            # Programs cancel every task at shutdown, while holders still have to finish. The
            # delay lets a loop that is really ending do so.
            if task.cancelled():
                self.loop.call_later(0.02, self.spawn, job, name)

        self._start(job(), name).add_done_callback(restart)

    def _start(self, steps: Coroutine[Any, Any, None], name: str) -> asyncio.Task[None]:
        # Not create_task: an eager task factory would run the job inside its caller.
        task = asyncio.Task(steps, loop=self.loop, name=name, context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def call_back(self, function: Callable[..., object], *args: object) -> None:
        async def call() -> None:
            try:
                await outcome(function(*args))
            except Exception:
                log.exception("the callback %r failed", function)

        if not self.loop.is_closed():
            self.loop.call_soon_threadsafe(lambda: self._start(call(), "dlock-callback"))

    async def join(self, limit: float) -> None:
        """Gives the background tasks of a closed client a moment to end."""
        await asyncio.sleep(0)
        if tasks := self._tasks - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=limit)

    def disown(self, forked: bool) -> None:
        """A child's open copy of its socket would make a dead parent seem to listen."""
        if forked:
            _inherited.append(self)
        for wire in list(self._wires):
            wire.drop(forked)
