"""Runs the core in threads. No coroutine here ever suspends: it blocks."""

from __future__ import annotations

import math
import threading
import weakref
from collections import deque
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, TypeVar

from dlock._drivers.threads.gate import Gate
from dlock._drivers.threads.sockets import Socket
from dlock._net.memory import FakeWire
from dlock._runtime import Caller, Wire, clock, log
from dlock._worker import Worker

T = TypeVar("T")


def run(steps: Coroutine[Any, Any, T]) -> T:
    try:
        steps.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    steps.close()
    raise TypeError("a coroutine was awaited in dlock.Client; use dlock.asyncio.Client for that")


class _Life:
    """Lasts as long as the thread whose local storage holds it."""


class Threads:
    def __init__(self) -> None:
        self.now = clock
        self._local = threading.local()
        self._threads: list[threading.Thread] = []
        self._wires: weakref.WeakSet[Socket] = weakref.WeakSet()
        self._callbacks: deque[tuple[Callable[..., object], tuple[object, ...]]] = deque()
        self._notifier = Worker(self, threading.RLock(), "dlock-callbacks", self._notify)

    def caller(self) -> Caller:
        try:
            caller: Caller = self._local.caller
        except AttributeError:
            thread = threading.current_thread()
            self._local.life = life = _Life()
            lives = weakref.ref(life)
            caller = Caller(thread.name, lambda: lives() is not None, thread.daemon)
            self._local.caller = caller
        return caller

    def parker(self) -> Gate:
        return Gate()

    def event(self) -> threading.Event:
        return threading.Event()

    async def connect(self, kind: type, options: Mapping[str, Any], limit: float) -> Wire:
        connection = kind(**options, socket_timeout=limit, socket_connect_timeout=limit)
        connection.connect()
        if not hasattr(connection._sock, "recv"):
            return FakeWire(connection)
        wire = Socket(connection)
        self._wires.add(wire)
        return wire

    def spawn(self, job: Callable[[], Coroutine[Any, Any, None]], name: str) -> None:
        thread = threading.Thread(target=lambda: run(job()), name=name, daemon=True)
        thread.start()
        self._threads = [*filter(threading.Thread.is_alive, self._threads), thread]

    def call_back(self, function: Callable[..., object], *args: object) -> None:
        self._callbacks.append((function, args))
        self._notifier.wake()

    async def _notify(self) -> float:
        while self._callbacks:
            function, args = self._callbacks.popleft()
            try:
                function(*args)
            except BaseException:  # SystemExit too, which would end this thread and nothing else
                log.exception("the callback %r failed", function)
        return math.inf

    def join(self, limit: float) -> None:
        """Gives the background threads of a closed client a moment to end."""
        self._notifier.retire()
        until = clock() + limit
        for thread in self._threads:
            if thread is not threading.current_thread():
                thread.join(max(until - clock(), 0))

    def disown(self) -> None:
        """In a forked child. An open copy of its socket would make a dead parent seem to listen."""
        for wire in list(self._wires):
            wire.drop()
