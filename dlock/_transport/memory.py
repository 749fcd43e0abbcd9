"""`memory://name`: a fakeredis server in this process, which runs the same Lua."""

from __future__ import annotations

import importlib
import time
from collections.abc import Mapping
from typing import Any

import redis

from dlock._runtime.base import Parker, Receiver, Runtime, clock

POLL = 0.005  # seconds between a subscriber's reads, since there is no socket to wait on

_EPOCH = time.time() - clock()

_servers: dict[str, Any] = {}


def connection(name: str) -> tuple[type, dict[str, Any]]:
    try:
        import fakeredis

        importlib.import_module("lupa")  # without it, fakeredis fails only at the first script
    except ImportError as error:
        raise ImportError("memory:// needs dlock's `testing` extra: fakeredis[lua]") from error
    # The server is given by its name, so that a pickled copy finds the same one.
    options = {"server": name, "host": f"memory://{name}", "port": 0}
    return fakeredis.FakeRedisConnection, options | {"redis_connect_func": _use_own_clock}


def _use_own_clock(connection: Any) -> None:
    """fakeredis goes by `time.time()`, which the user's tests may freeze or move.

    It has no setting for that, so this replaces private parts. test_fake_clocks.py checks them.
    """
    sock = connection.get_socket()
    run_command = sock._run_command

    def run(function: Any, signature: Any, args: Any, from_script: bool) -> Any:
        if not from_script:  # as in Redis, time stands still during a script
            sock._db.time = _EPOCH + clock()  # what keys expire by
        return run_command(function, signature, args, from_script)

    def tell_time() -> list[bytes]:
        return [b"%d" % part for part in divmod(round(sock._db.time * 1e6), 10**6)]

    sock._run_command, sock.time = run, tell_time
    connection.on_connect()


def is_fake(kind: type) -> bool:
    return any(base.__module__.startswith("fakeredis") for base in kind.__mro__)


class FakeStream:
    """fakeredis answers within the write, so its blocking connection serves asyncio as well."""

    def __init__(self, runtime: Runtime, options: Mapping[str, Any]) -> None:
        import fakeredis

        if isinstance(name := options.get("server"), str):
            options = {**options, "server": _servers.setdefault(name, fakeredis.FakeServer())}
        self._runtime = runtime
        self._connection: Any = fakeredis.FakeRedisConnection(**options)
        self._connection.connect()
        self._closed = False

    def start(self, receiver: Receiver, listener: bool = False) -> None:
        self._receiver, self._listener = receiver, listener

    def write(self, data: bytes, more: bool = False) -> None:
        try:
            self._connection.send_packed_command([data], check_health=False)
        except redis.ConnectionError as error:
            self._receiver.disconnected(str(error))

    def set_alarm(self, when: float) -> None:
        """fakeredis never falls silent."""

    def poll(self) -> None:
        try:
            while not self._closed and self._connection.can_read(0):
                self._receiver.received(self._read())
        except redis.ConnectionError as error:
            self._receiver.disconnected(str(error))
        except BaseException:
            self._receiver.disconnected("A read was interrupted")
            raise

    def _read(self) -> bytes:
        try:
            return _encode(self._connection.read_response())
        except redis.exceptions.NoScriptError as error:
            return b"-NOSCRIPT %b\r\n" % str(error).encode()
        except redis.ResponseError as error:
            return b"-ERR %b\r\n" % " ".join(str(error).split()).encode()

    def read_briefly(self) -> None:
        pass

    async def park(self, parker: Parker, until: float) -> None:
        await self._runtime.parker().park(0.0)  # other tasks get a turn, as with a server
        with self._receiver.lock:
            self.poll()
        await parker.park(until)

    async def listen(self, parker: Parker, until: float) -> None:
        await self.park(parker, min(until, self._runtime.now() + POLL))

    def close(self) -> None:
        self._closed = True
        self._connection.disconnect()


def _encode(reply: Any) -> bytes:
    if isinstance(reply, list):
        return b"*%d\r\n%b" % (len(reply), b"".join(map(_encode, reply)))
    if isinstance(reply, int):
        return b":%d\r\n" % reply
    return b"$-1\r\n" if reply is None else b"$%d\r\n%b\r\n" % (len(reply), reply)
