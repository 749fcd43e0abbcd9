"""The blocking classes."""

import _thread
import contextlib
import threading
from collections.abc import Callable
from typing import Any

import redis.asyncio
import redis.lock

import dlock
from dlock.compat import _queue
from dlock.compat._backend import Backend, backend_of, detach_client

_ASYNCIO_CLIENTS = (redis.asyncio.Redis, redis.asyncio.RedisCluster)


def _closer(client: dlock.Client) -> Callable[[], None]:
    """A function that closes `client` in the background, and is safe in a finalizer.

    The garbage collector may run a finalizer while its thread holds any mutex, even one that
    `threading` needs to start a thread. So the function starts a low-level thread, which needs
    none. That thread starts an ordinary one to do the closing, because a low-level thread that
    logs stays in `threading.enumerate()` for ever.
    """

    def start() -> None:
        with contextlib.suppress(RuntimeError):
            threading.Thread(target=client.close, name="dlock-close", daemon=True).start()

    def close() -> None:
        with contextlib.suppress(RuntimeError):  # the interpreter is exiting
            _thread.start_new_thread(start, ())

    return close


def _backend(client: Any) -> Backend:
    return backend_of(client, dlock.Client, _closer)


class Lock(redis.lock.Lock):
    """redis-py's `Lock`, whose waiters are served in arrival order and woken by a release.

    It takes the same arguments. `sleep` matters only while an unchanged client has the key, or one
    that gave its own token, and where dlock cannot work. `blocking_timeout` is waited out in full,
    whereas redis-py gives up once another `sleep` would not fit.
    """

    def __init__(self, redis: Any, *args: Any, **kwargs: Any) -> None:
        # redis-py's Lock would take the unawaited SET for success, and hold nothing.
        if isinstance(redis, _ASYNCIO_CLIENTS):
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
        backend = _backend(self.redis)
        acquisition = _queue.Acquisition(self, backend, sleep, blocking, blocking_timeout)
        with acquisition.as_current():
            return bool(
                super().acquire(sleep, blocking, blocking_timeout, acquisition.token(token))
            )

    def do_acquire(self, token: str) -> bool:
        """Sets the key. Within `acquire`, it first waits for its turn."""
        return _queue.run_blocking(_queue.do_acquire(self, token, super().do_acquire))

    def do_release(self, expected_token: str) -> None:
        """Deletes the key, and wakes the first waiter."""
        super().do_release(expected_token)
        _queue.run_blocking(_queue.wake_first_waiter(self, _backend(self.redis)))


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

    def close(self) -> None:
        """As in redis-py. If that closes the pool, dlock's connections are closed too."""
        super().close()
        # `__del__` calls this, also after a constructor that failed.
        if getattr(self, "auto_close_connection_pool", False) and (client := detach_client(self)):
            _closer(client)()
