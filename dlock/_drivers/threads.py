"""Runs the core in threads. No coroutine here ever suspends: it blocks."""

from __future__ import annotations

import contextlib
import math
import select
import socket
import ssl
import threading
import weakref
from collections import deque
from collections.abc import Callable, Coroutine, Mapping
from typing import Any, TypeVar

import redis

from dlock._net.memory import FakeWire
from dlock._net.resp import Reader
from dlock._runtime import Caller, Wire, Worker, clock, log

T = TypeVar("T")

_READABLE = getattr(select, "POLLIN", 1)
_NOT_YET = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_CHUNK = 16384  # a whole TLS record, so that nothing stays behind where `poll` cannot see it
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


class _Select:
    def __init__(self) -> None:
        self._sockets: list[socket.socket] = []

    def register(self, sock: socket.socket, events: int) -> None:
        self._sockets.append(sock)

    def poll(self, ms: float) -> list[tuple[int, int]]:
        ready = select.select(self._sockets, [], [], ms / 1000)[0]
        return [(sock.fileno(), _READABLE) for sock in ready]


class _Wire:
    """redis-py connects, with TLS and credentials. From then on its socket is used directly."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self._socket: socket.socket = connection._sock
        self._socket.setblocking(False)
        # select() fails once a process has over 1,024 files open, but Windows has nothing else.
        self._poll: Any = select.poll() if hasattr(select, "poll") else _Select()
        self._poll.register(self._socket, _READABLE)
        self._reader = Reader()
        self._poked = False
        self._bell: tuple[socket.socket, socket.socket] | None = None

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]:
        reader = self._reader
        try:
            try:
                sent = self._socket.send(data)
            except _NOT_YET:
                sent = 0
            if sent < len(data):
                self._socket.settimeout(limit)
                self._socket.sendall(data[sent:])
                self._socket.setblocking(False)
        except OSError as error:
            raise redis.ConnectionError(str(error)) from error
        if not replies:
            return []
        while len(reader.replies) < replies:
            if not self._poll.poll(limit * 1000):
                raise redis.TimeoutError("Timeout waiting for a reply")
            self._read()
        answers, reader.replies = reader.replies, []
        return answers

    async def receive(self, until: float) -> Any:
        if self._bell is None:
            self._bell = socket.socketpair()
            self._poll.register(self._bell[0], _READABLE)
        while not self._reader.replies:
            if self._poked or (left := until - clock()) <= 0:
                self._poked = False
                return None
            for ready, _ in self._poll.poll(left * 1000):
                if ready == self._bell[0].fileno():
                    self._bell[0].recv(_CHUNK)
                else:
                    self._read()
        return self._reader.replies.pop(0)

    def _read(self) -> None:
        """Takes what has come, without waiting. With TLS that may be no data at all."""
        try:
            self._reader.feed(self._socket.recv(_CHUNK))
        except _NOT_YET:
            pass
        except OSError as error:
            raise redis.ConnectionError(str(error)) from error

    def poke(self) -> None:
        rung, self._poked = self._poked, True
        if self._bell and not rung:
            self._bell[1].send(b"!")

    def is_broken(self) -> bool:
        try:
            self._read()
        except redis.RedisError:
            return True
        return bool(self._reader.replies)

    async def close(self) -> None:
        self._connection.disconnect()
        self.drop()

    def drop(self) -> None:
        """Closes this process's copies of the sockets, and sends nothing."""
        for sock in (self._socket, *(self._bell or ())):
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

    async def connect(self, kind: type, options: Mapping[str, Any], limit: float) -> Wire:
        connection = kind(**options, socket_timeout=limit, socket_connect_timeout=limit)
        connection.connect()
        if not hasattr(connection._sock, "recv"):
            return FakeWire(connection)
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
