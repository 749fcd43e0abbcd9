"""Measures when a busy machine held the workers and servers up. The checker allows for no more."""

import contextlib
import socket
import threading
import time
from time import monotonic as now

from .history import Journal

TICK = 0.01
LATE = 0.002  # less than this is the timer's own error


async def beat(actor):
    """Runs beside a worker's actors, so it waits for the same processor, GIL and event loop."""
    while True:
        due = now() + TICK
        await actor.sleep(TICK)
        if (woke := now()) - due > LATE:
            actor.note("lag", due, woke, actor.worker.index)


class Pulse:
    """Pings the servers from the runner, which is also where the proxies run."""

    def __init__(self, directory, nodes):
        self._journal = Journal(directory / "pulse.jsonl")
        self._ports, self._sockets = [node.port for node in nodes], {}
        self._closing = False
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def _run(self):
        while not self._closing:
            due = now() + TICK
            time.sleep(TICK)
            for step in self._ask, self._hear:
                for port in self._ports:
                    try:
                        step(port)
                    except OSError:  # a server that is down or full is not held up
                        self._drop(port)
            if (answered := now()) - due > LATE:
                self._journal.write("lag", due, answered, None)

    def _ask(self, port):
        if port not in self._sockets:
            self._sockets[port] = socket.create_connection(("127.0.0.1", port), timeout=30)
        self._sockets[port].sendall(b"PING\r\n")

    def _hear(self, port):
        if port in self._sockets and not self._sockets[port].recv(4096):
            self._drop(port)

    def _drop(self, port):
        with contextlib.suppress(KeyError):
            self._sockets.pop(port).close()

    def close(self):
        self._closing = True
        self._thread.join()
        for port in self._ports:
            self._drop(port)
        self._journal.close()
