"""Takes dlock's requests off the wire, so that a replay sends just what the library does."""

import io
import re
from collections.abc import Iterator, Sequence

import dlock
from benchmarks.relay import Relay
from benchmarks.trial import Trial

_EVALSHA = re.compile(rb"\*(\d+)\r\n(?=\$7\r\nEVALSHA\r\n)", re.IGNORECASE)
_ATTEMPTS = 5


def record(trial: Trial, names: Sequence[str]) -> list[tuple[bytes, bytes]]:
    """For each name, the request that takes its free lock and the one that releases it."""
    chunks: list[bytes] = []
    with (
        Relay(trial.direct_url, 0, chunks.append) as relay,
        dlock.Client(relay.url, lease=trial.lease) as client,
    ):
        with client.lock(trial.name):  # connects, and loads the scripts
            pass
        return [_cycle(client.lock(name), chunks) for name in names]


def _cycle(lock: dlock.Lock, chunks: list[bytes]) -> tuple[bytes, bytes]:
    for _ in range(_ATTEMPTS):  # a renewal may get in between
        chunks.clear()
        with lock:
            pass
        if len(calls := list(_script_calls(b"".join(chunks)))) == 2:
            return _timeless(calls[0]), calls[1]
    raise RuntimeError(f"a free lock's cycle took {len(calls)} script calls, and a replay needs 2")


def _timeless(acquire: bytes) -> bytes:
    """Its last argument is the time after which Redis refuses it, which a replay outlasts."""
    head, end, _ = acquire.rsplit(b"\r\n", 2)
    return b"%b\r\n%b\r\n" % (head, b"9" * len(end))


def _script_calls(sent: bytes) -> Iterator[bytes]:
    stream = io.BytesIO(sent)
    while head := _EVALSHA.search(sent, stream.tell()):
        stream.seek(head.end())
        for _ in range(int(head[1])):
            stream.read(int(stream.readline()[1:]) + 2)
        yield sent[head.start() : stream.tell()]
