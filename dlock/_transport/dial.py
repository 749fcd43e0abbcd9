"""Opens a stream. redis-py connects, with TLS and credentials, and dlock takes its socket."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Iterator, Mapping
from typing import Any

import redis

from dlock._runtime.base import Stream
from dlock._runtime.tasks import Tasks
from dlock._runtime.threads import Threads
from dlock._transport import memory

SLOWEST_PROVIDER = 30.0  # seconds. The time that it takes is not counted against the server.


@contextlib.contextmanager
def _asking_for_credentials() -> Iterator[None]:
    try:
        yield
    except Exception as error:  # a token service may be back in a moment, as a server may
        cause = f"{type(error).__name__}: {error}"
        raise redis.ConnectionError(f"The credential provider failed with {cause}") from error


def _with_credentials(options: Mapping[str, Any], given: tuple[str, ...]) -> Mapping[str, Any]:
    fixed = redis.UsernamePasswordCredentialProvider(given[0] if given[1:] else None, given[-1])
    return {**options, "credential_provider": fixed}


async def in_threads(
    runtime: Threads, kind: type, options: Mapping[str, Any], limit: float
) -> Stream:
    if memory.is_fake(kind):
        return memory.FakeStream(runtime, options)
    if provider := options.get("credential_provider"):
        with _asking_for_credentials():
            options = _with_credentials(options, provider.get_credentials())
    connection = kind(**options, socket_timeout=limit, socket_connect_timeout=limit)
    connection.connect()
    # redis-py documents no way to the socket, here or in asyncio. Every test relies on these two.
    return runtime.stream(connection._sock, connection.disconnect)


async def in_asyncio(
    runtime: Tasks, kind: type, options: Mapping[str, Any], limit: float
) -> Stream:
    if memory.is_fake(kind):
        return memory.FakeStream(runtime, options)
    if provider := options.get("credential_provider"):
        with _asking_for_credentials():
            async with asyncio.timeout(SLOWEST_PROVIDER):
                options = _with_credentials(options, await provider.get_credentials_async())
    # With a socket_timeout redis-py uses wait_for, which in Python 3.11 can swallow a cancel.
    connection = kind(**options, socket_timeout=None, socket_connect_timeout=None)
    # As in `Deadline`, the limit has two parts, and a blocked event loop uses up only the first.
    loop, timeout, rest = runtime.loop, asyncio.timeout(None), limit * 0.75
    alarm = loop.call_later(limit - rest, lambda: timeout.reschedule(loop.time() + rest))
    try:
        async with timeout:
            try:
                await connection.connect()
            finally:
                alarm.cancel()
    except BaseException as error:
        with contextlib.suppress(redis.RedisError, RuntimeError):
            await connection.disconnect(nowait=True)
        if isinstance(error, TimeoutError):
            raise redis.TimeoutError("Timeout connecting to server") from None
        raise
    return runtime.stream(
        connection._writer.transport, lambda: setattr(connection, "_writer", None)
    )
