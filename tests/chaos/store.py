"""The resource that the locks guard. It refuses a write whose token is below one it has seen."""

import contextlib
import os
import threading
import time

from .history import Journal

TICK = 0.02


class Store:
    """Writes come through a named pipe, which orders them and which no paused writer can block."""

    def __init__(self, directory):
        os.mkfifo(directory / "store")
        self._pipe = os.open(directory / "store", os.O_RDWR | os.O_NONBLOCK)
        self._journal = Journal(directory / "store.jsonl")
        self._highest, self._closing = {}, threading.Event()
        self._thread = threading.Thread(target=self._serve, daemon=True)
        self._thread.start()

    def _serve(self):
        while not self._closing.wait(TICK):
            self._drain()
        self._drain()

    def _drain(self):
        with contextlib.suppress(BlockingIOError):
            # More than a pipe holds, so that no write is split.
            for line in os.read(self._pipe, 1 << 21).decode().splitlines():
                grant, name, token, sent = line.split()
                if accepted := int(token) >= self._highest.get(name, 0):
                    self._highest[name] = int(token)
                self._journal.write("write", grant, name, float(sent), accepted)

    def close(self):
        self._closing.set()
        self._thread.join()
        self._journal.close()
        os.close(self._pipe)


class Writer:
    def __init__(self, directory):
        self._pipe = os.open(directory / "store", os.O_WRONLY)

    def write(self, grant, name, token):
        """Without a token, every write is as good as the last."""
        os.write(self._pipe, f"{grant} {name} {token or 0} {time.monotonic()}\n".encode())
