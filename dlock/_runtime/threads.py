"""The runtime for threads. No coroutine here ever suspends: it blocks."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
import math
import socket
import threading
import weakref
from collections import deque
from collections.abc import Callable

from dlock._errors import NoThread
from dlock._runtime.base import Parker, Steps, T, clock, log
from dlock._runtime.parking import ThreadParker
from dlock._runtime.sockets import SocketStream
from dlock._runtime.worker import Worker

_NO_THREAD = (
    "dlock needs a background thread to renew leases, and Python would not start one ({}); if the "
    "program is ending, join the threads that use locks before the main thread returns"
)


def run(steps: Steps[T]) -> T:
    """Runs one of the client's coroutines to its end, with no event loop."""
    try:
        steps.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    steps.close()
    raise TypeError("a coroutine was awaited in dlock.Client; use dlock.asyncio.Client for that")


class Threads:
    def __init__(self, keep_alive: object = None) -> None:
        self.now = clock
        self.parker: Callable[[], Parker] = ThreadParker
        self._keep_alive = keep_alive  # kept from the collector while a background job runs
        self._threads: dict[threading.Thread, None] = {}
        self._streams: weakref.WeakSet[SocketStream] = weakref.WeakSet()
        self._callbacks: deque[tuple[Callable[..., object], tuple[object, ...]]] = deque()
        self._notifier = Worker(self, "dlock-callbacks", self._run_callbacks)

    def stream(self, sock: socket.socket, disconnect: Callable[[], object]) -> SocketStream:
        self._streams.add(stream := SocketStream(sock, disconnect))
        return stream

    def spawn(self, job: Callable[[], Steps[None]], name: str) -> None:
        thread = threading.Thread(target=lambda: run(job()), name=name, daemon=True)
        try:
            thread.start()
        except RuntimeError as error:
            if "new thread" not in str(error):  # a signal handler raised it
                raise
            raise NoThread(_NO_THREAD.format(error)) from error
        self._threads[thread] = None
        for other in self._threads.copy():
            if not other.is_alive():
                self._threads.pop(other, None)

    def call_threadsafe(self, function: Callable[[], None]) -> None:
        function()

    def call_back(self, function: Callable[..., object], *args: object) -> None:
        self._callbacks.append((function, args))
        with contextlib.suppress(NoThread):  # the callback stays queued for the next try
            self._notifier.wake()

    async def _run_callbacks(self) -> float:
        while self._callbacks:
            function, args = self._callbacks.popleft()
            try:
                if inspect.iscoroutine(result := function(*args)):
                    asyncio.run(result)
            except BaseException:  # SystemExit too, which would end this thread and nothing else
                log.exception("the callback %r failed", function)
        return math.inf

    def join(self, limit: float) -> None:
        """Gives the background threads of a closed client a moment to end."""
        self._notifier.retire()
        until = clock() + limit
        for thread in self._threads.copy():
            if thread is not threading.current_thread():
                thread.join(max(until - clock(), 0))

    def disown(self, forked: bool) -> None:
        for stream in list(self._streams):
            stream.drop()
