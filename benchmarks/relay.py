"""A relay on loopback that makes the server seem far away."""

import select
import selectors
import socket
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from statistics import median
from typing import Self
from urllib.parse import urlsplit

_CHUNK = 1 << 16
_PATIENCE = 0.02  # seconds between looks at whether the relay is to end
_SPELL = 0.2  # seconds over which the load is taken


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


class _End:
    """One of the two sockets of a relayed connection."""

    peer: "_End"

    def __init__(self, link: socket.socket, *, to_client: bool) -> None:
        link.setblocking(False)
        self.link, self.to_client = link, to_client
        self.unsent = bytearray()  # what the socket had no room for
        self.open = True
        self.ending = False  # the peer has hung up, so this closes once all is sent


class Relay:
    """Holds back all that the server sends by `delay`, and shows each request to `tap`.

    Clients cannot tell that from half the delay each way, and it takes half as many timers.
    Each chunk has its own deadline and no write blocks, so nothing waits for an earlier request
    or for another connection.
    """

    def __init__(self, url: str, delay: float, tap: Callable[[bytes], None] | None = None) -> None:
        self._server, self._delay, self._tap = url, delay, tap
        self._selector = selectors.DefaultSelector()
        self._listener = socket.create_server(("127.0.0.1", 0), backlog=socket.SOMAXCONN)
        self._selector.register(self._listener, selectors.EVENT_READ)
        self._held: deque[tuple[float, _End, bytes]] = deque()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._open = True
        self.url = f"redis://127.0.0.1:{self._listener.getsockname()[1]}"
        self.load = 0.0  # its share of a core when it was busiest, so that set-up does not hide it

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, *exc_info: object) -> None:
        self._open = False
        self._thread.join()

    def _serve(self) -> None:
        since, used = time.monotonic(), time.thread_time()
        try:
            while self._open:
                self._turn()
                if (now := time.monotonic()) > since + _SPELL:
                    self.load = max(self.load, (time.thread_time() - used) / (now - since))
                    since, used = now, time.thread_time()
        finally:  # after a failure too, so that the clients fail rather than hang
            for key in list(self._selector.get_map().values()):
                key.fileobj.close()
            self._selector.close()

    def _turn(self) -> None:
        for key, events in self._wait():
            if (end := key.data) is None:
                self._accept()
                continue
            if events & selectors.EVENT_WRITE and end.open:
                self._drain(end)
            if events & selectors.EVENT_READ and end.open:
                self._read(end)
            self._deliver()  # or a long list of ready sockets would add to the delay
        self._deliver()

    def _wait(self) -> list[tuple[selectors.SelectorKey, int]]:
        if not self._held:
            return self._selector.select(_PATIENCE)
        # epoll rounds a timeout up to a millisecond, and select takes no descriptor over 1,023.
        # So select does the waiting, on the selector's own descriptor.
        pause = min(self._held[0][0] - time.monotonic(), _PATIENCE)
        if pause > 0 and not select.select([self._selector], [], [], pause)[0]:
            return []
        return self._selector.select(0)

    def _accept(self) -> None:
        client = _End(_eager(self._listener.accept()[0]), to_client=True)
        server = _End(connect(self._server), to_client=False)
        client.peer, server.peer = server, client
        for end in (client, server):
            self._selector.register(end.link, selectors.EVENT_READ, end)

    def _read(self, source: _End) -> None:
        try:
            data = source.link.recv(_CHUNK)
        except BlockingIOError:
            return
        except OSError:
            data = b""
        if not data:
            self._close(source)
        if not source.to_client:
            self._held.append((time.monotonic() + self._delay, source.peer, data))
            return
        if data and self._tap:
            self._tap(data)
        self._write(source.peer, data)

    def _deliver(self) -> None:
        held = self._held
        while held and held[0][0] <= time.monotonic():
            _, target, data = held.popleft()
            self._write(target, data)

    def _write(self, target: _End, data: bytes) -> None:
        """No data stands for the end of the stream."""
        if not target.open:
            return
        if target.unsent:
            target.unsent += data
            target.ending = not data
        elif not data:
            self._close(target)
        elif (sent := _send(target.link, data)) < len(data):
            target.unsent += data[sent:]
            self._selector.modify(target.link, selectors.EVENT_READ | selectors.EVENT_WRITE, target)

    def _drain(self, target: _End) -> None:
        del target.unsent[: _send(target.link, target.unsent)]
        if target.unsent:
            return
        if target.ending:
            self._close(target)
        else:
            self._selector.modify(target.link, selectors.EVENT_READ, target)

    def _close(self, end: _End) -> None:
        end.open = False
        self._selector.unregister(end.link)
        end.link.close()


def _eager(link: socket.socket) -> socket.socket:
    with suppress(OSError):  # it has hung up already
        link.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return link


def _send(link: socket.socket, data: bytes | bytearray) -> int:
    """Returns how many bytes are done with."""
    try:
        return link.send(data)
    except BlockingIOError:
        return 0
    except OSError:  # it has hung up, which the next read will find
        return len(data)
