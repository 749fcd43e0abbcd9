"""Runs the core in threads. No coroutine here ever suspends: it blocks."""

from __future__ import annotations

import contextlib
import math
import selectors
import socket
import threading
import weakref
from collections import deque
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, TypeVar

import redis

from dlock._runtime import Caller, Worker, clock, log

T = TypeVar("T")

_LONGEST_PARK = 60.0  # the system's timers stop during a suspend, and `clock` does not


def run(steps: Coroutine[Any, Any, T]) -> T:
    try:
        steps.send(None)
    except StopIteration as end:
        result: T = end.value
        return result
    steps.close()
    raise TypeError("a coroutine was awaited in dlock.Client; use dlock.asyncio.Client for that")


class _Parker:
    __slots__ = ("_gate",)

    def __init__(self) -> None:
        self._gate = threading.Lock()
        self._gate.acquire()

    async def park(self, until: float) -> None:
        self._gate.acquire(timeout=min(max(until - clock(), 0), _LONGEST_PARK))

    def unpark(self) -> None:
        try:  # noqa: SIM105  (on the hand-off path, where `suppress` costs too much)
            self._gate.release()
        except RuntimeError:
            pass  # the permit is there already

    interrupt = unpark


class _Wire:
    def __init__(self, connection: Any) -> None:
        self._connection = connection
        # redis-py can neither change a timeout for one request nor end a wait early, so both are
        # done on its socket. fakeredis has none.
        sock = connection._sock
        self._socket = sock if isinstance(sock, socket.socket) else None
        self._limit: float | None = None
        self._poked = False
        self._bell: tuple[socket.socket, socket.socket] | None = None

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]:
        if self._socket and limit != self._limit:
            self._socket.settimeout(limit)
            self._limit = limit
        self._connection.send_packed_command((data,), check_health=False)
        return [self._read() for _ in range(replies)]

    def _read(self) -> Any:
        try:
            return self._connection.read_response()
        except redis.ResponseError as error:
            return error

    def _can_read(self, timeout: float) -> bool:
        self._limit = None  # redis-py puts its own timeout back
        return bool(self._connection.can_read(timeout))

    async def receive(self, until: float) -> Any:
        while not self._can_read(0):
            left = until - clock()
            if self._poked or left <= 0:
                self._poked = False
                return None
            if self._socket:
                self._select(self._socket, left)
            else:
                self._can_read(min(left, 0.02))
        return self._read()

    def _select(self, sock: socket.socket, timeout: float) -> None:
        if self._bell is None:
            self._bell = socket.socketpair()
            return  # a poke until now has rung no bell
        with getattr(selectors, "PollSelector", selectors.SelectSelector)() as selector:
            selector.register(sock, selectors.EVENT_READ)
            selector.register(self._bell[0], selectors.EVENT_READ)
            if any(key.fileobj is not sock for key, _ in selector.select(timeout)):
                self._bell[0].recv(4096)

    def poke(self) -> None:
        rung, self._poked = self._poked, True
        if self._bell and not rung:
            self._bell[1].send(b"!")

    async def is_broken(self) -> bool:
        try:
            return self._can_read(0)
        except redis.RedisError:
            return True

    async def close(self) -> None:
        self._connection.disconnect()
        self.drop()

    def drop(self) -> None:
        """Closes this process's copies of the sockets, and sends nothing."""
        for sock in (self._socket, *(self._bell or ())):
            if sock:
                with contextlib.suppress(OSError):
                    sock.close()


class _Life:
    """Lasts as long as the thread whose local storage holds it."""


class Threads:
    def __init__(self) -> None:
        self.now = clock
        self._local = threading.local()
        self._threads: list[threading.Thread] = []
        self._wires: weakref.WeakSet[_Wire] = weakref.WeakSet()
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

    def parker(self) -> _Parker:
        return _Parker()

    def event(self) -> threading.Event:
        return threading.Event()

    async def connect(self, kind: type, options: Mapping[str, Any], limit: float) -> _Wire:
        connection = kind(**options, socket_timeout=limit, socket_connect_timeout=limit)
        connection.connect()
        wire = _Wire(connection)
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
