"""Waits for sockets, with what each system has."""

from __future__ import annotations

import contextlib
import select
import socket
import weakref
from typing import Any

from dlock._drivers.threads.gate import time_left

READABLE = getattr(select, "POLLIN", 1)


class _Select:
    def __init__(self) -> None:
        self._sockets: list[socket.socket] = []

    def register(self, sock: socket.socket, events: int) -> None:
        self._sockets.append(sock)

    def poll(self, ms: float) -> list[tuple[int, int]]:
        ready = select.select(self._sockets, [], [], ms / 1000)[0]
        return [(sock.fileno(), READABLE) for sock in ready]


def new_poll() -> Any:
    """select() fails once a process has over 1,024 files open, but Windows has nothing else."""
    return select.poll() if hasattr(select, "poll") else _Select()


def can_be_exclusive() -> bool:
    """gevent may leave the real epoll in place, and a wait there would stop every greenlet."""
    green = socket.socket.__module__ != "socket"
    return hasattr(select, "epoll") and hasattr(select, "EPOLLEXCLUSIVE") and not green


class Watch:
    """A wait for a socket or a bell. Of a socket's `exclusive` watches, the oldest that has a
    thread waiting is woken, and the others sleep on.
    """

    def __init__(self, sock: socket.socket, exclusive: bool) -> None:
        self._ear, self._bell = socket.socketpair()
        self._bell.setblocking(False)
        # Not closed with the connection: a thread may be waiting here, or about to ring.
        for end in (self._ear, self._bell):
            weakref.finalize(self, end.close).atexit = False
        self._poll: Any = select.epoll() if exclusive else new_poll()
        self._unit = 1 if exclusive else 1000
        self._poll.register(sock, READABLE | (select.EPOLLEXCLUSIVE if exclusive else 0))
        self._poll.register(self._ear, READABLE)

    def wait(self, until: float) -> None:
        for ready, _ in self._poll.poll(time_left(until) * self._unit):
            if ready == self._ear.fileno():
                self._ear.recv(4096)

    def ring(self) -> None:
        with contextlib.suppress(BlockingIOError):  # it is ringing already
            self._bell.send(b"!")
