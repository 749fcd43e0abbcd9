"""The limit for any client: dlock's own two requests, replayed on a bare socket."""

import dlock
from benchmarks.relay import Relay, connect


class BareLock:
    """Only for use without contention."""

    def __init__(self, url: str, name: str, lease: int) -> None:
        self._take, self._free = _record(url, name, lease)
        self._link = connect(url)

    def acquire(self) -> None:
        self._link.sendall(self._take)
        if b" hold " not in (reply := self._link.recv(4096)):
            raise RuntimeError(f"the replayed acquire was answered with {reply!r}")

    def release(self) -> None:
        self._link.sendall(self._free)
        if b" left " not in (reply := self._link.recv(4096)):
            raise RuntimeError(f"the replayed release was answered with {reply!r}")


def _record(url: str, name: str, lease: int) -> list[bytes]:
    """Taken off the wire, so that they are always what the library sends."""
    requests: list[bytes] = []
    with Relay(url, 0, requests.append) as relay, dlock.Client(relay.url, lease=lease) as client:
        for _ in range(3):  # the first cycle connects and loads the scripts
            requests.clear()
            with client.lock(name):
                pass
        return [each for each in requests if b"EVALSHA" in each]
