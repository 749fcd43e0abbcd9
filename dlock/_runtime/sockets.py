"""A stream for threads, in the leader/followers pattern.

Of the threads that are parked on a stream, one is the leader: it waits on the socket and reads for
all. The others are followers, and sleep. So a thread that is alone reads its own reply or message,
with no switch of threads. A stream of messages also has a listener, a background thread that reads
whenever there is no leader.

Threads that queue for a Python lock go on taking turns at it, at a switch of threads each. So
leaders and followers are tracked without one. Every step on them is a single operation on a dict,
which is atomic with or without the GIL.
"""

from __future__ import annotations

import contextlib
import functools
import math
import select
import socket
import ssl
import threading
import weakref
from collections.abc import Callable
from typing import Any

from dlock._runtime.base import Receiver, clock
from dlock._runtime.parking import ThreadParker, time_left

_WOULD_BLOCK = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_READABLE = getattr(select, "POLLIN", 1)
_CHUNK = 16384
_BRIEFLY = 0.01  # seconds for which `read_briefly` waits
_WRITE_RETRY = 0.005  # seconds between tries while the socket's buffer is full
_HALF_PATCHED = (
    "greenlets cannot share a dlock client while sockets are patched and threads are not; have "
    "gevent or eventlet patch threads too"
)


class SocketStream:
    def __init__(self, sock: socket.socket, disconnect: Callable[[], object]) -> None:
        sock.setblocking(False)
        self._socket, self._disconnect = sock, disconnect
        self._tls = isinstance(sock, ssl.SSLSocket)
        self._unsent = bytearray()
        self._alarm = math.inf
        self._leader: dict[None, int] = {}  # its thread's id. `setdefault` elects one.
        self._followers: dict[ThreadParker, None] = {}
        self._to_wake: dict[ThreadParker, None] = {}  # followers that are unparked but still asleep
        self._leaders_poller: _Poller | None = None
        self._listeners_poller: _Poller | None = None
        self._reading = False  # still set after a read only if Ctrl-C has cut that read short
        self._closed = False

    def start(self, receiver: Receiver, listener: bool = False) -> None:
        self._receiver, self._lock = receiver, receiver.lock
        # Beside a listener, a leader is of use only if the system wakes the leader and no other.
        exclusive = listener and _can_poll_exclusively()
        if exclusive or not listener:
            self._leaders_poller = _Poller(self._socket, exclusive)
        if listener:
            self._listeners_poller = _Poller(self._socket, exclusive)

    def write(self, data: bytes, more: bool = False) -> None:
        if self._unsent:
            self._unsent += data
            self._flush()
        elif (sent := self._send(data)) < len(data):
            self._unsent += data[sent:]

    def _flush(self) -> None:
        try:
            while self._unsent and not self._closed and (sent := self._send(self._unsent)):
                del self._unsent[:sent]
        except BaseException:  # Ctrl-C, after which it is not known how much was sent
            self._receiver.disconnected("A write was interrupted")
            raise

    def _send(self, data: bytes | bytearray) -> int:
        try:
            return self._socket.send(data)
        except _WOULD_BLOCK:
            return 0
        except OSError as error:
            self._failed(error)
            return 0

    def _failed(self, error: OSError) -> None:
        if error.errno is None:  # a signal handler's TimeoutError, say, and not the socket's
            raise error
        self._receiver.disconnected(str(error))

    def set_alarm(self, when: float) -> None:
        self._alarm = when

    def poll(self) -> None:
        if self._reading:
            self._receiver.disconnected("A read was interrupted")
        self._reading = more = True
        while more and not self._closed:
            try:
                data = self._socket.recv(_CHUNK)
            except _WOULD_BLOCK:
                break
            except OSError as error:
                self._failed(error)
                break
            if data:
                self._receiver.received(data)
            else:
                self._receiver.disconnected("Connection closed by server")
            more = self._tls or len(data) == _CHUNK  # TLS gives one record at a time
        self._reading = False
        if self._to_wake:
            self._wake_next()

    def read_briefly(self) -> None:
        """Leads for one short wait. Nothing can unpark it, so it needs none of `park`'s care."""
        thread, poller = threading.get_ident(), self._leaders_poller
        if self._leader or not poller:
            return
        try:
            if self._leader.setdefault(None, thread) == thread and poller.wait(_BRIEFLY):
                with self._lock:
                    self.poll()
        except BaseException:
            self._interrupted()
            raise
        finally:
            if self._leader == {None: thread}:  # not `get`: Ctrl-C can strike after any call
                del self._leader[None]
            if self._followers:
                self._hand_over()

    async def park(self, parker: ThreadParker, until: float) -> None:
        thread, poller = threading.get_ident(), self._leaders_poller
        if self._leader and self._leader.get(None) == thread:
            self._entered_twice()
        try:
            if not self._listeners_poller:
                self._followers[parker] = None  # first, so that a leader that leaves now sees it
            while not parker.permit and (until == math.inf or clock() < until):
                if poller and self._leader.setdefault(None, thread) == thread and not self._closed:
                    self._lead(parker, poller, until)
                else:
                    self._follow(parker, until)
            parker.permit = False
        except BaseException:
            self._interrupted()
            raise
        finally:
            if self._leader == {None: thread}:
                del self._leader[None]
            if self._followers:
                self._followers.pop(parker, None)
                self._hand_over()

    async def listen(self, parker: ThreadParker, until: float) -> None:
        while (poller := self._listeners_poller) and not parker.permit and clock() < until:
            self._lead(parker, poller, until)
        parker.permit = False

    def _entered_twice(self) -> None:
        """The leader's own thread wants to park, so the leader cannot read until that is over."""
        if _sockets_are_patched() and threading.get_ident.__module__ == "_thread":
            raise RuntimeError(_HALF_PATCHED)
        with self._lock:
            self._receiver.disconnected("A signal handler needed the connection")

    def _interrupted(self) -> None:
        if poller := self._listeners_poller:
            poller.wake()  # the system may have woken this thread in place of the listener
        with self._lock:
            if self._reading:
                self._receiver.disconnected("A read was interrupted")

    def _lead(self, parker: ThreadParker, poller: _Poller, until: float) -> None:
        if self._unsent:
            until = min(until, clock() + _WRITE_RETRY)
        try:
            parker.on_unpark = poller.wake
            if not parker.permit:
                poller.wait(time_left(min(self._alarm, until)))
            parker.on_unpark = _already_awake
            with self._lock:
                self.poll()
                if self._unsent or not parker.permit:
                    self._catch_up()
        finally:
            parker.on_unpark = None

    def _follow(self, parker: ThreadParker, until: float) -> None:
        if not self._listeners_poller and not self._closed:
            parker.on_unpark = functools.partial(self._to_wake.setdefault, parker)
        if not parker.permit:
            parker.sleep(min(until, self._alarm))
        parker.on_unpark = None
        if clock() >= self._alarm:  # the leader may be stuck in a signal handler
            with self._lock:
                self.poll()
                self._catch_up()

    def _catch_up(self) -> None:
        """Does what is due by time alone."""
        if self._unsent:
            self._flush()
        if clock() >= self._alarm:
            self._receiver.alarm()

    def _hand_over(self) -> None:
        """A thread that leaves wakes the next that may leave, and sees that there is a leader."""
        if self._to_wake:
            self._wake_next()
        if not self._leader:
            for follower in reversed(self._followers.copy()):  # the newest will stay the longest
                if not follower.permit:
                    follower.wake()
                    return

    def _wake_next(self) -> None:
        """Wakes one follower: if all were woken at once, they would fight for the GIL."""
        for parker in self._to_wake.copy():
            self._to_wake.pop(parker, None)
            if parker in self._followers:
                parker.wake()
                return

    def close(self) -> None:
        self._closed, self._alarm = True, math.inf
        for poller in filter(None, (self._leaders_poller, self._listeners_poller)):
            poller.wake()  # a thread that waits there would keep the socket open
        self._leaders_poller = self._listeners_poller = None
        for follower in self._followers.copy():
            follower.wake()
        self._disconnect()

    def drop(self) -> None:
        """Closes this process's copy of the socket, and sends nothing."""
        with contextlib.suppress(OSError):
            self._socket.close()


def _already_awake() -> None:
    pass


def _sockets_are_patched() -> bool:
    return socket.socket.__module__ != "socket"


def _can_poll_exclusively() -> bool:
    """gevent may leave the real epoll in place, and a wait there would stop every greenlet."""
    has_it = hasattr(select, "epoll") and hasattr(select, "EPOLLEXCLUSIVE")
    return has_it and not _sockets_are_patched()


class _Poller:
    """A wait for a socket, which another thread can end through a socket pair.

    Of a socket's `exclusive` pollers, the oldest that has a thread waiting is woken, and no other.
    """

    def __init__(self, sock: socket.socket, exclusive: bool) -> None:
        self._woken, self._waker = socket.socketpair()
        self._waker.setblocking(False)
        self._woken_file = self._woken.fileno()
        # Not closed with the connection: a thread may be waiting here, or about to wake one.
        for end in (self._woken, self._waker):
            weakref.finalize(self, end.close).atexit = False
        portable = getattr(select, "poll", _Select)
        poll: Any = select.epoll() if exclusive else portable()
        self._poll = poll.poll
        self._units_per_second = 1 if exclusive else 1000
        poll.register(sock, _READABLE | (select.EPOLLEXCLUSIVE if exclusive else 0))
        poll.register(self._woken, _READABLE)

    def wait(self, seconds: float) -> object:
        """Returns something false if the time has run out."""
        events = self._poll(seconds * self._units_per_second)
        for file, _ in events:
            if file == self._woken_file:
                self._woken.recv(4096)
        return events

    def wake(self) -> None:
        with contextlib.suppress(BlockingIOError):  # the pair is full of earlier wake-ups
            self._waker.send(b"!")


class _Select:
    """Stands in for `select.poll` on Windows. Elsewhere, select() fails with over 1,024 files."""

    def __init__(self) -> None:
        self._files: list[int] = []

    def register(self, sock: socket.socket, events: int) -> None:
        self._files.append(sock.fileno())

    def poll(self, ms: float) -> list[tuple[int, int]]:
        try:
            ready = select.select(self._files, [], [], ms / 1000)[0]
        except OSError as error:
            if error.errno is None:  # a signal handler raised it
                raise
            ready = []  # another thread has closed the socket
        return [(file, _READABLE) for file in ready]
