"""The `Lock` of `redis.asyncio`, with arrival order and prompt wake-ups."""

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

import redis.asyncio.lock

import dlock.asyncio
from dlock.compat import _queue
from dlock.compat._backend import Backend, backend_of, detach_client

__all__ = ["Lock", "Redis"]

_BLOCKING_CLIENTS = (redis.Redis, redis.RedisCluster)
_closing: set[asyncio.Task[None]] = set()  # a loop refers to its tasks only weakly


def _closer(client: dlock.asyncio.Client) -> Callable[[], None]:
    loop = asyncio.get_running_loop()

    def start() -> None:
        _closing.add(task := loop.create_task(client.aclose()))
        task.add_done_callback(_closing.discard)

    def close() -> None:
        with contextlib.suppress(RuntimeError):  # a closed loop has let go of the sockets already
            loop.call_soon_threadsafe(start)

    return close


def _backend(client: Any) -> Backend:
    return backend_of(client, dlock.asyncio.Client, _closer)


class Lock(redis.asyncio.lock.Lock):
    """redis-py's asyncio `Lock`. It waits in the same queue as `dlock.compat.Lock`."""

    def __init__(self, redis: Any, *args: Any, **kwargs: Any) -> None:
        if isinstance(redis, _BLOCKING_CLIENTS):  # redis-py's Lock would set the key, then fail
            raise TypeError("this is a blocking client; give it to dlock.compat.Lock")
        super().__init__(redis, *args, **kwargs)

    async def acquire(
        self,
        blocking: bool | None = None,
        blocking_timeout: float | None = None,
        token: str | bytes | None = None,
        *,
        sleep: float | None = None,
    ) -> bool:
        """As in redis-py, but it never passes a waiter, not even with `blocking=False`."""
        backend = _backend(self.redis)
        acquisition = _queue.Acquisition(self, backend, sleep, blocking, blocking_timeout)
        if_given = {} if sleep is None else {"sleep": sleep}  # older redis-py has no `sleep`
        with acquisition.as_current():
            token = acquisition.token(token)
            return bool(await super().acquire(blocking, blocking_timeout, token, **if_given))

    async def do_acquire(self, token: str | bytes) -> bool:
        """Sets the key. Within `acquire`, it first waits for its turn."""
        return await _queue.do_acquire(self, token, super().do_acquire)

    async def do_release(self, expected_token: bytes) -> None:
        """Deletes the key, and wakes the first waiter."""
        await super().do_release(expected_token)
        await _queue.wake_first_waiter(self, _backend(self.redis))


class Redis(redis.asyncio.Redis):
    """A `redis.asyncio.Redis` whose `lock()` returns dlock's `Lock`."""

    def lock(
        self,
        name: Any,
        timeout: float | None = None,
        sleep: float = 0.1,
        blocking: bool = True,
        blocking_timeout: float | None = None,
        lock_class: type[redis.asyncio.lock.Lock] | None = None,
        *args: Any,
        **kwargs: Any,
    ) -> redis.asyncio.lock.Lock:
        """As in redis-py, with another default for `lock_class`."""
        return super().lock(
            name, timeout, sleep, blocking, blocking_timeout, lock_class or Lock, *args, **kwargs
        )

    async def aclose(self, close_connection_pool: bool | None = None) -> None:
        """As in redis-py. If that closes the pool, dlock's connections are closed too."""
        await super().aclose(close_connection_pool)
        if close_connection_pool is None:
            close_connection_pool = self.auto_close_connection_pool
        if close_connection_pool and (client := detach_client(self)):
            await client.aclose()
