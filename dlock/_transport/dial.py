"""Opens a stream. redis-py connects, with TLS and credentials, and dlock takes its socket."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Mapping
from typing import Any

import redis

from dlock._runtime.base import Stream
from dlock._runtime.tasks import Tasks
from dlock._runtime.threads import Threads
from dlock._transport import memory


async def in_threads(
    runtime: Threads, kind: type, options: Mapping[str, Any], limit: float
) -> Stream:
    if memory.is_fake(kind):
        return memory.FakeStream(runtime, options)
    connection = kind(**options, socket_timeout=limit, socket_connect_timeout=limit)
    connection.connect()
    return runtime.stream(connection._sock, connection.disconnect)


async def in_asyncio(
    runtime: Tasks, kind: type, options: Mapping[str, Any], limit: float
) -> Stream:
    if memory.is_fake(kind):
        return memory.FakeStream(runtime, options)
    # With a socket_timeout redis-py uses wait_for, which in Python 3.11 can swallow a cancel.
    connection = kind(**options, socket_timeout=None, socket_connect_timeout=None)
    # The limit is timed in two parts, so that a blocked event loop uses up only the first.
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
