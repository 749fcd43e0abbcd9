"""Runs the core in asyncio, on the connections of `redis.asyncio`."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import inspect
import math
import os
import weakref
from collections.abc import Callable, Coroutine, Mapping
from typing import Any

import redis

from dlock._runtime import Caller, clock, log

_inherited: list[object] = []  # a parent's connections: closing them would disturb its event loop


class _Parker:
    __slots__ = ("_future", "_loop", "_permit")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._permit = False
        self._future: asyncio.Future[None] | None = None

    async def park(self, until: float) -> None:
        if not self._permit:
            self._future = self._loop.create_future()
            timer = (
                None if until == math.inf else self._loop.call_later(until - clock(), self.unpark)
            )
            try:
                await self._future
            finally:
                self._future = None
                if timer:
                    timer.cancel()
        self._permit = False

    def unpark(self) -> None:
        self._permit = True
        if self._future and not self._future.done() and not self._loop.is_closed():
            self._future.set_result(None)

    def interrupt(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(self.unpark)


class _Wire:
    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._poked = False
        self._timeout: asyncio.Timeout | None = None

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]:
        try:
            async with asyncio.timeout(limit):
                await self._connection.send_packed_command((data,), check_health=False)
                return [await self._read() for _ in range(replies)]
        except TimeoutError:
            raise redis.TimeoutError("Timeout waiting for a reply") from None

    async def _read(self) -> Any:
        try:
            return await self._connection.read_response(disconnect_on_error=False)
        except redis.ResponseError as error:
            return error

    async def receive(self, until: float) -> Any:
        try:
            async with asyncio.timeout(0 if self._poked else until - clock()) as self._timeout:
                return await self._read()
        except TimeoutError:
            self._poked = False
            return None
        finally:
            self._timeout = None

    def poke(self) -> None:
        self._poked = True
        if self._timeout and not self._timeout.expired():
            self._timeout.reschedule(0)

    async def is_broken(self) -> bool:
        writer, reader = self._connection._writer, self._connection._reader
        return not writer or writer.transport.is_closing() or bool(reader.at_eof())

    async def close(self) -> None:
        with contextlib.suppress(redis.RedisError, RuntimeError):  # the loop may be closed
            await self._connection.disconnect(nowait=True)

    def drop(self) -> None:
        """Lets go of the socket without the event loop, which is not this process's any more."""
        _inherited.append(self)
        writer = self._connection._writer
        sock = writer and writer.get_extra_info("socket")
        if sock and sock.fileno() >= 0:
            nothing = os.open(os.devnull, os.O_RDONLY)
            os.dup2(nothing, sock.fileno(), inheritable=False)
            os.close(nothing)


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
            lives = weakref.ref(task)
            caller = Caller(task.get_name(), lambda: bool((it := lives()) and not it.done()))
            self._callers[task] = caller
        return caller

    def parker(self) -> _Parker:
        return _Parker(self.loop)

    def event(self) -> asyncio.Event:
        return asyncio.Event()

    async def connect(self, kind: type, options: Mapping[str, Any], limit: float) -> _Wire:
        # With a socket_timeout redis-py uses wait_for, which in Python 3.11 can swallow a cancel.
        connection = kind(**options, socket_timeout=None, socket_connect_timeout=None)
        wire = _Wire(connection)
        try:
            async with asyncio.timeout(limit):
                await connection.connect()
        except BaseException as error:
            await wire.close()
            if isinstance(error, TimeoutError):
                raise redis.TimeoutError("Timeout connecting to server") from None
            raise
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
                if inspect.isawaitable(result := function(*args)):
                    await result
            except Exception:
                log.exception("the callback %r failed", function)

        if not self.loop.is_closed():
            self.loop.call_soon_threadsafe(lambda: self._start(call(), "dlock-callback"))

    async def join(self, limit: float) -> None:
        """Gives the background tasks of a closed client a moment to end."""
        await asyncio.sleep(0)
        if tasks := self._tasks - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=limit)

    def disown(self) -> None:
        """In a forked child. An open copy of its socket would make a dead parent seem to listen."""
        _inherited.append(self)
        for wire in list(self._wires):
            wire.drop()
