"""Connections for threads."""

from __future__ import annotations

import contextlib
import socket
import ssl
import threading
from typing import Any

import redis

from dlock._drivers.threads.polling import READABLE, Watch, can_be_exclusive, new_poll
from dlock._net.resp import Reader, message_of
from dlock._runtime import Hear, clock

_NOT_YET = BlockingIOError, ssl.SSLWantReadError, ssl.SSLWantWriteError
_CHUNK = 16384  # a whole TLS record, so that nothing stays behind where `poll` cannot see it
_ASIDE = 0.01  # for which a waiter leaves the socket alone when the subscriber has work there


class Socket:
    """redis-py connects, with TLS and credentials. From then on its socket is used directly."""

    def __init__(self, connection: Any) -> None:
        self._connection = connection
        self.socket: socket.socket = connection._sock
        self.socket.setblocking(False)
        self.reader = Reader()
        poll = new_poll()
        poll.register(self.socket, READABLE)
        self.poll = poll.poll  # takes ms

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]:
        reader = self.reader
        try:
            try:
                sent = self.socket.send(data)
            except _NOT_YET:
                sent = 0
            if sent < len(data):
                self.socket.settimeout(limit)
                self.socket.sendall(data[sent:])
                self.socket.setblocking(False)
        except OSError as error:
            raise redis.ConnectionError(str(error)) from error
        if not replies:
            return []
        while len(reader.replies) < replies:
            if not self.poll(limit * 1000):
                raise redis.TimeoutError("Timeout waiting for a reply")
            self.read()
        answers, reader.replies = reader.replies, []
        return answers

    def read(self) -> None:
        """Takes what has come, without waiting. With TLS that may be no data at all."""
        try:
            self.reader.feed(self.socket.recv(_CHUNK))
        except _NOT_YET:
            pass
        except OSError as error:
            raise redis.ConnectionError(str(error)) from error

    def is_broken(self) -> bool:
        try:
            self.read()
        except redis.RedisError:
            return True
        return bool(self.reader.replies)

    def as_feed(self) -> _Feed:
        return _Feed(self)

    async def close(self) -> None:
        self._connection.disconnect()
        self.drop()

    def drop(self) -> None:
        """Closes this process's copy of the socket, and sends nothing."""
        with contextlib.suppress(OSError):
            self.socket.close()


class _Feed:
    """The subscriber's connection. On Linux one parked thread waits on it too, and goes first."""

    def __init__(self, wire: Socket) -> None:
        self._wire = wire
        exclusive = can_be_exclusive()
        self._front = Watch(wire.socket, exclusive) if exclusive else None
        self._back: Watch | None = Watch(wire.socket, exclusive)
        self._seat: dict[None, Any] = {}  # who has `_front`; unlike a lock, safe from Ctrl-C
        self._mutex = threading.RLock()  # the right to the wire
        self._torn = False  # bytes may have been read and lost
        self._poked = False

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]:
        with self._mutex:
            return await self._wire.exchange(data, replies, limit)

    async def receive(self, until: float) -> Any:
        reader = self._wire.reader
        while self._back and not reader.replies and not self._torn:
            if self._poked or clock() >= until:
                self._poked = False
                return None
            with self._mutex:  # `_back` knows nothing of what woke `_front` and was left unread
                unread = self._wire.poll(0)
            if not unread:
                self._back.wait(until)
            with self._mutex:
                self._wire.read()
        with self._mutex:
            if self._torn:
                raise redis.ConnectionError("The connection failed while a waiter was reading it")
            return reader.replies.pop(0) if reader.replies else None

    def poke(self) -> None:
        self._poked = True
        self._wake_subscriber()

    def _wake_subscriber(self) -> None:
        if back := self._back:
            back.ring()

    async def park(self, parker: Any, until: float, hear: Hear) -> None:
        front = self._front
        try:
            if front and not self._torn and self._seat.setdefault(None, parker) is parker:
                parker.bell = front.ring
                if parker.take_permit():
                    return
                front.wait(until)
                parker.bell = None
                if self._read_ahead(hear):
                    return
                self._wake_subscriber()
                until = min(until, clock() + _ASIDE)
        except BaseException:
            self._wake_subscriber()  # this thread may have been woken in its stead
            raise
        finally:
            parker.bell = front = None
            if self._seat.get(None) is parker:
                del self._seat[None]
        await parker.park(until)

    def _read_ahead(self, hear: Hear) -> bool:
        """Returns whether that has left nothing for the subscriber."""
        with self._mutex:
            if self._torn:
                return False
            self._torn, replies = True, self._wire.reader.replies
            try:
                self._wire.read()
            except redis.RedisError:
                return False
            while replies and (text := message_of(replies[0])) and hear(text):
                del replies[0]
            self._torn = False
            return not replies and not self._wire.poll(0)

    async def close(self) -> None:
        with self._mutex:
            self._torn = True
            if self._front:
                self._front.ring()  # a parked thread would keep it open
            self._front = self._back = None  # an error's traceback may keep this feed for long
            await self._wire.close()
