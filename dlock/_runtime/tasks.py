"""The runtime for asyncio."""

from __future__ import annotations

import asyncio
import contextlib
import contextvars
import math
import os
import threading
import time
import weakref
from collections.abc import Awaitable, Callable
from types import BuiltinFunctionType

from dlock._runtime.base import Parker, Receiver, Steps, clock, log, result_of

# asyncio exports this but does not document it. The documented `get_running_loop` raises when no
# loop is running, and to catch that would also catch a signal handler's RuntimeError.
running_loop: Callable[[], asyncio.AbstractEventLoop | None] = asyncio._get_running_loop

_BATCH = 32  # the most writes to send as one. The server works on them while more are made.

# After a fork, the parent's objects. Their finalizers would disturb the parent's event loop.
_inherited: list[object] = []


class _ThreadTimer:
    """Stands in for the event loop's timers while a user's test has frozen the loop's clock."""

    def __init__(
        self, loop: asyncio.AbstractEventLoop, delay: float, callback: Callable[[], None]
    ) -> None:
        def fire() -> None:
            with contextlib.suppress(RuntimeError):  # the loop is closed
                loop.call_soon_threadsafe(lambda: None if self._cancelled else callback())

        self._cancelled = False
        self._timer = threading.Timer(min(delay, threading.TIMEOUT_MAX), fire)
        self._timer.daemon = True
        self._timer.start()

    def cancel(self) -> None:
        self._cancelled = True
        self._timer.cancel()


_Timer = asyncio.TimerHandle | _ThreadTimer


def _call_at(loop: asyncio.AbstractEventLoop, when: float, callback: Callable[[], None]) -> _Timer:
    if isinstance(time.monotonic, BuiltinFunctionType):  # unless freezegun has replaced it
        return loop.call_later(when - clock(), callback)
    return _ThreadTimer(loop, when - clock(), callback)


class TaskParker:
    __slots__ = ("_future", "_loop", "_permit")

    def __init__(self, loop: asyncio.AbstractEventLoop) -> None:
        self._loop = loop
        self._permit = False
        self._future: asyncio.Future[None] | None = None

    def park(self, until: float) -> Awaitable[None]:
        """Without a time limit it returns a bare future, since there may be 100,000 waiters."""
        future: asyncio.Future[None] = asyncio.Future(loop=self._loop)
        self._future = future
        if self._permit:
            self._permit = False
            future.set_result(None)
        elif until < math.inf:
            return self._with_timer(future, until)
        return future

    async def _with_timer(self, future: asyncio.Future[None], until: float) -> None:
        timer = _call_at(self._loop, until, self.unpark)
        try:
            await future
        finally:
            timer.cancel()
        self._permit = False  # this return also serves an unpark that came just after the first

    def unpark(self) -> None:
        if self._future and not self._future.done():
            try:  # noqa: SIM105  (on every reply's path, where `suppress` costs too much)
                self._future.set_result(None)
            except RuntimeError:
                pass  # the loop is closed
        else:
            self._permit = True

    def interrupt(self) -> None:
        with contextlib.suppress(RuntimeError):  # the loop is closed
            self._loop.call_soon_threadsafe(self.unpark)


class TransportStream(asyncio.Protocol):
    """The event loop does all the reading, so a caller that parks here has nothing else to do."""

    def __init__(
        self,
        loop: asyncio.AbstractEventLoop,
        transport: asyncio.Transport,
        disconnect: Callable[[], object],
    ) -> None:
        self._loop, self._transport, self._disconnect = loop, transport, disconnect
        self._unsent: list[bytes] = []
        self._alarm: _Timer | None = None

    def start(self, receiver: Receiver, listener: bool = False) -> None:
        self._receiver = receiver
        self._transport.set_protocol(self)
        self.poll()

    def data_received(self, data: bytes) -> None:
        with self._receiver.lock:
            self._receiver.received(data)

    def connection_lost(self, exc: Exception | None) -> None:
        with self._receiver.lock:
            self._receiver.disconnected(str(exc or "Connection closed by server"))

    def write(self, data: bytes, more: bool = False) -> None:
        if not (more or self._unsent or self._transport.is_closing()):
            self._transport.write(data)
            return
        self._unsent.append(data)
        if not more or len(self._unsent) >= _BATCH:
            self._flush()
        elif len(self._unsent) == 1:
            self._loop.call_soon(self._flush)

    def _flush(self) -> None:
        if self._unsent and not self._transport.is_closing():
            self._transport.write(b"".join(self._unsent))
        self._unsent.clear()

    def set_alarm(self, when: float) -> None:
        if self._alarm:
            self._alarm.cancel()
        self._alarm = _call_at(self._loop, when, self._on_alarm) if when < math.inf else None

    def _on_alarm(self) -> None:
        with self._receiver.lock:
            self._receiver.alarm()

    def poll(self) -> None:
        if self._transport.is_closing():
            self.connection_lost(None)

    def read_briefly(self) -> None:
        pass

    def park(self, parker: Parker, until: float) -> Awaitable[None]:
        return parker.park(until)

    listen = park

    def close(self) -> None:
        self.set_alarm(math.inf)
        with contextlib.suppress(RuntimeError):  # the loop may be closed
            self._transport.abort()
        self._disconnect()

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
        elif hasattr(sock, "_sock"):  # asyncio documents no way to close it without the loop
            sock._sock.close()


class Tasks:
    def __init__(self, loop: asyncio.AbstractEventLoop, keep_alive: object = None) -> None:
        self.now = clock
        self._keep_alive = keep_alive  # kept from the collector while a background job runs
        self.loop = loop
        self.parker: Callable[[], Parker] = lambda: TaskParker(self.loop)  # replaced at exit
        self._tasks: set[asyncio.Task[None]] = set()
        self._streams: weakref.WeakSet[TransportStream] = weakref.WeakSet()

    def stream(
        self, transport: asyncio.Transport, disconnect: Callable[[], object]
    ) -> TransportStream:
        self._streams.add(stream := TransportStream(self.loop, transport, disconnect))
        return stream

    def spawn(self, job: Callable[[], Steps[None]], name: str) -> None:
        def restart(task: asyncio.Task[None]) -> None:
            # Programs cancel every task at shutdown, and then still need the job while they clean
            # up. The delay lets a loop that is really ending close before the job restarts.
            if task.cancelled():
                self.loop.call_later(0.02, self.spawn, job, name)

        task = self._start(job(), name)
        task.add_done_callback(restart)
        # A job that restarts while its loop is ending is left pending, and asyncio would log that
        # as the user's mistake. It documents no way to prevent that.
        task._log_destroy_pending = False  # type: ignore[attr-defined]

    def _start(self, steps: Steps[None], name: str) -> asyncio.Task[None]:
        # Not create_task: an eager task factory would run the job inside its caller.
        task = asyncio.Task(steps, loop=self.loop, name=name, context=contextvars.Context())
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    def call_back(self, function: Callable[..., object], *args: object) -> None:
        async def call() -> None:
            try:
                await result_of(function(*args))
            except Exception:
                log.exception("the callback %r failed", function)

        if not self.loop.is_closed():
            self.loop.call_soon_threadsafe(lambda: self._start(call(), "dlock-callback"))

    def call_threadsafe(self, function: Callable[[], None]) -> None:
        if self.loop.is_running() and running_loop() is not self.loop:
            with contextlib.suppress(RuntimeError):  # the loop has just been closed
                self.loop.call_soon_threadsafe(function)
        else:
            function()

    async def join(self, limit: float) -> None:
        """Gives the background tasks of a closed client a moment to end."""
        await asyncio.sleep(0)
        if tasks := self._tasks - {asyncio.current_task()}:
            await asyncio.wait(tasks, timeout=limit)

    def disown(self, forked: bool) -> None:
        if forked:
            _inherited.append(self)
        for stream in list(self._streams):
            stream.drop(forked)
