"""The blocking classes."""

from typing import Any

import redis.asyncio
import redis.lock

import dlock
from dlock.compat import _line
from dlock.compat._backend import backend_of
from dlock.compat._steps import run

_ASYNCIO_CLIENTS = (redis.asyncio.Redis, redis.asyncio.RedisCluster)


class Lock(redis.lock.Lock):
    """redis-py's `Lock`, whose waiters are served in arrival order and woken by a release.

    It takes the same arguments. `sleep` matters only while an unchanged client has the key, or one
    that gave its own token, and where dlock cannot work.
    """

    def __init__(self, redis: Any, *args: Any, **kwargs: Any) -> None:
        if isinstance(redis, _ASYNCIO_CLIENTS):  # redis-py's would say that it holds, and not ask
            raise TypeError("this is an asyncio client; give it to dlock.compat.asyncio.Lock")
        super().__init__(redis, *args, **kwargs)

    def acquire(
        self,
        sleep: float | None = None,
        blocking: bool | None = None,
        blocking_timeout: float | None = None,
        token: str | bytes | None = None,
    ) -> bool:
        """As in redis-py, but it never passes a waiter, not even with `blocking=False`."""
        backend = backend_of(self.redis, dlock.Client)
        turn = _line.Turn(self, backend, sleep, blocking, blocking_timeout)
        with turn.as_current():
            return bool(super().acquire(sleep, blocking, blocking_timeout, turn.token(token)))

    def do_acquire(self, token: str) -> bool:
        """Sets the key. Within `acquire`, it first waits for its turn."""
        return run(_line.attempt(self, token, super().do_acquire))

    def do_release(self, expected_token: str) -> None:
        """Deletes the key, and wakes the first waiter."""
        super().do_release(expected_token)
        run(_line.wake(self, backend_of(self.redis, dlock.Client)))


class Redis(redis.Redis):
    """A `redis.Redis` whose `lock()` returns dlock's `Lock`."""

    def lock(
        self,
        name: Any,
        timeout: float | None = None,
        sleep: float = 0.1,
        blocking: bool = True,
        blocking_timeout: float | None = None,
        lock_class: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> Any:
        """As in redis-py, with another default for `lock_class`."""
        return super().lock(
            name, timeout, sleep, blocking, blocking_timeout, lock_class or Lock, *args, **kwargs
        )
