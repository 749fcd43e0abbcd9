"""Waits for a socket, with what each system has."""

from __future__ import annotations

import select
import socket
import weakref
from typing import Any

from dlock._runtime.base import reraise_if_foreign
from dlock._runtime.parking import time_left

_READABLE = getattr(select, "POLLIN", 1)


class _Select:
    """select() fails once a process has over 1,024 files open, but Windows has nothing else."""

    def __init__(self) -> None:
        self._files: list[int] = []

    def register(self, sock: socket.socket, events: int) -> None:
        self._files.append(sock.fileno())

    def poll(self, ms: float) -> list[tuple[int, int]]:
        try:
            ready = select.select(self._files, [], [], ms / 1000)[0]
        except OSError as error:
            if error.errno is None:  # a signal handler's
                raise
            ready = []  # another thread has closed the socket
        return [(file, _READABLE) for file in ready]


def sockets_are_patched() -> bool:
    return socket.socket.__module__ != "socket"


def can_be_exclusive() -> bool:
    """gevent may leave the real epoll in place, and a wait there would stop every greenlet."""
    return (
        hasattr(select, "epoll") and hasattr(select, "EPOLLEXCLUSIVE") and not sockets_are_patched()
    )


class Poller:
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
        self._unit = 1 if exclusive else 1000
        poll.register(sock, _READABLE | (select.EPOLLEXCLUSIVE if exclusive else 0))
        poll.register(self._woken, _READABLE)

    def wait(self, until: float) -> None:
        for ready, _ in self._poll(time_left(until) * self._unit):
            if ready == self._woken_file:
                self._woken.recv(4096)

    def wake(self) -> None:
        try:
            self._waker.send(b"!")
        except BlockingIOError as error:  # it has been woken already
            reraise_if_foreign(error)
