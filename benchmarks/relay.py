"""A relay on loopback that makes the server seem far away."""

import select
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from statistics import median
from typing import Self
from urllib.parse import urlsplit


def connect(url: str) -> socket.socket:
    address = urlsplit(url)
    return _eager(socket.create_connection((address.hostname, address.port)))


def round_trip(url: str) -> float:
    """The median time of a PING, in seconds."""
    times = []
    with connect(url) as link:
        link.settimeout(5)
        for _ in range(15):
            start = time.perf_counter()
            link.sendall(b"PING\r\n")
            link.recv(64)
            times.append(time.perf_counter() - start)
    return median(times)


class Relay:
    """Holds back all that the server sends by `delay`, and shows each request to `tap`.

    Clients cannot tell that from half the delay each way, and it takes half as many timers.
    """

    def __init__(self, url: str, delay: float, tap: Callable[[bytes], None] | None = None) -> None:
        self._server, self._delay, self._tap = url, delay, tap
        self._listener = socket.create_server(("127.0.0.1", 0))
        self._peers: dict[socket.socket, socket.socket] = {}
        self._clients: set[socket.socket] = set()
        self._held: deque[tuple[float, socket.socket, bytes]] = deque()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._open = True
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        self.load = 0.0  # its share of a core, once it has ended

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._open = False
        self._thread.join()
        for each in (self._listener, *self._peers):
            each.close()

    def _serve(self) -> None:
        held, start = self._held, time.monotonic()
        while self._open:
            pause = max(held[0][0] - time.monotonic(), 0) if held else 0.02
            # select, since poll and epoll round a timeout up to a millisecond.
            for source in select.select([self._listener, *self._peers], [], [], pause)[0]:
                if source is self._listener:
                    self._accept()
                elif source in self._peers:
                    self._read(source)
            while held and held[0][0] <= time.monotonic():
                _send(*held.popleft()[1:])
        self.load = time.thread_time() / (time.monotonic() - start)

    def _accept(self) -> None:
        client, server = _eager(self._listener.accept()[0]), connect(self._server)
        self._peers |= {client: server, server: client}
        self._clients.add(client)

    def _read(self, source: socket.socket) -> None:
        target, data = self._peers[source], b""
        with suppress(OSError):
            data = source.recv(65536)
        if not data:
            for each in (source, target):
                del self._peers[each]
                self._clients.discard(each)
                each.close()
        elif source in self._clients:
            if self._tap:
                self._tap(data)
            _send(target, data)
        else:
            self._held.append((time.monotonic() + self._delay, target, data))


def _eager(link: socket.socket) -> socket.socket:
    link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def _send(target: socket.socket, data: bytes) -> None:
    with suppress(OSError):  # it has hung up
        target.sendall(data)
