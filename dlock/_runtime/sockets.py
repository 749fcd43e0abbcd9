"""A stream for threads, in the leader/followers pattern.

Of the threads that are parked on a stream, one waits on the socket and reads for all. So a thread
that is alone reads its own reply or message, with no switch of threads.
"""

from __future__ import annotations

import contextlib
import math
import socket
import ssl
import threading
from collections import deque
from collections.abc import Callable

from dlock._runtime.base import Receiver, clock, reraise_if_foreign
from dlock._runtime.parking import ThreadParker
from dlock._runtime.polling import Poller, can_be_exclusive, sockets_are_patched

_NOT_YET = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_CHUNK = 16384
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
        self._unsent = b""
        self._alarm = math.inf
        self._leader: dict[None, int] = {}  # the thread that waits on the socket, if any
        self._followers: dict[ThreadParker, None] = {}
        self._ready: deque[ThreadParker] = deque()  # followers that are unparked, and not yet woken
        self._leaders_poller: Poller | None = None
        self._listeners_poller: Poller | None = None
        self._reading = False  # if it is found set, Ctrl-C has lost bytes that were read
        self._closed = False

    def start(self, receiver: Receiver, listener: bool = False) -> None:
        self._receiver, self._lock = receiver, receiver.lock
        # Beside a listener, a leader is of use only if the system can wake it first, and alone.
        exclusive = listener and can_be_exclusive()
        if exclusive or not listener:
            self._leaders_poller = Poller(self._socket, exclusive)
        if listener:
            self._listeners_poller = Poller(self._socket, exclusive)

    def write(self, data: bytes, more: bool = False) -> None:
        data = self._unsent + data
        try:
            self._unsent = data[self._socket.send(data) :]
        except _NOT_YET:
            self._unsent = data
        except OSError as error:
            self._failed(error)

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
            except _NOT_YET:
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
        if self._ready:
            self._wake_next()

    async def park(self, parker: ThreadParker, until: float) -> None:
        thread, poller = threading.get_ident(), self._leaders_poller
        if self._leader.get(None) == thread:
            if sockets_are_patched() and threading.get_ident.__module__ == "_thread":
                raise RuntimeError(_HALF_PATCHED)
            # This is a signal handler, above the frame that would have to read for it.
            with self._lock:
                self._receiver.disconnected("A signal handler needed the connection")
        # Threads that queue for a Python lock go on taking turns at it, at a switch of threads
        # each. So leaders are chosen without it, by steps that are atomic.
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
            if listeners := self._listeners_poller:
                listeners.wake()  # this thread may have been woken in its stead
            with self._lock:
                if self._reading:
                    self._receiver.disconnected("A read was interrupted")
            raise
        finally:
            if None in self._leader and self._leader[None] == thread:
                del self._leader[None]
            self._followers.pop(parker, None)
            if self._ready:
                self._wake_next()
            if self._followers and not self._leader:
                self._find_leader()

    async def listen(self, parker: ThreadParker, until: float) -> None:
        while (poller := self._listeners_poller) and not parker.permit and clock() < until:
            self._lead(parker, poller, until)
        parker.permit = False

    def _lead(self, parker: ThreadParker, poller: Poller, until: float) -> None:
        if self._unsent:
            until = min(until, clock() + _WRITE_RETRY)
        try:
            parker.on_unpark = poller.wake
            if not parker.permit:
                poller.wait(min(self._alarm, until))
        finally:
            parker.on_unpark = None
        with self._lock:
            self.poll()
            if self._unsent or not parker.permit:
                self._catch_up()

    def _follow(self, parker: ThreadParker, until: float) -> None:
        if not self._listeners_poller and not self._closed:
            parker.on_unpark = lambda: self._ready.append(parker)
        if not parker.permit:
            parker.sleep(min(until, self._alarm))
        parker.on_unpark = None
        if clock() >= self._alarm:  # the leader may be stuck in a signal handler
            with self._lock:
                self.poll()
                self._catch_up()

    def _catch_up(self) -> None:
        if self._unsent and not self._closed:
            self.write(b"")
        if clock() >= self._alarm:
            self._receiver.alarm()

    def _wake_next(self) -> None:
        """Each wakes the next as it leaves: woken all at once, they would fight for the GIL."""
        try:
            while (parker := self._ready.popleft()) not in self._followers:
                pass
        except IndexError as error:
            reraise_if_foreign(error)
        else:
            parker.wake()

    def _find_leader(self) -> None:
        """The newest follower will stay the longest."""
        for follower in reversed(self._followers.copy()):
            if not follower.permit:
                follower.wake()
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
