"""The locks being compared. Each is opened from a URL and a name, with the same lease."""

from collections.abc import AsyncIterator, Callable, Iterator
from contextlib import asynccontextmanager, contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import redis
import redis.asyncio
import redis_lock

import dlock
import dlock.asyncio

LEASE = 10


@dataclass(frozen=True)
class Contender:
    label: str
    # (url, name) -> a context manager, sync or async, for an object with acquire() and release().
    # It must pickle, to reach the worker processes.
    open: Callable[[str, str], Any]


@contextmanager
def _dlock(url: str, name: str, *, fair: bool) -> Iterator[Any]:
    with dlock.Client(url, lease=LEASE) as client:
        yield client.lock(name, fair=fair)


@asynccontextmanager
async def _dlock_asyncio(url: str, name: str, *, fair: bool) -> AsyncIterator[Any]:
    async with dlock.asyncio.Client(url, lease=LEASE) as client:
        yield client.lock(name, fair=fair)


@contextmanager
def _redis_py(url: str, name: str, **options: Any) -> Iterator[Any]:
    with redis.Redis.from_url(url) as client:
        yield client.lock(name, timeout=LEASE, **options)


@asynccontextmanager
async def _redis_py_asyncio(url: str, name: str) -> AsyncIterator[Any]:
    async with redis.asyncio.Redis.from_url(url) as client:
        yield client.lock(name, timeout=LEASE)


@contextmanager
def _python_redis_lock(url: str, name: str) -> Iterator[Any]:
    # It waits in BLPOP for up to a lease, which is longer than redis-py's default socket timeout.
    with redis.Redis.from_url(url, socket_timeout=None) as client:
        # Renewal stays off, in its favour: it would start a thread for each hold.
        yield redis_lock.Lock(client, name, expire=LEASE)


DLOCK = Contender("dlock", partial(_dlock, fair=False))
DLOCK_FAIR = Contender("dlock, fair", partial(_dlock, fair=True))
REDIS_PY = Contender("redis-py", _redis_py)
# Its default is to poll every 100 ms, which leaves one process running almost alone.
REDIS_PY_EAGER = Contender("redis-py, 1 ms poll", partial(_redis_py, sleep=0.001))
PYTHON_REDIS_LOCK = Contender("python-redis-lock", _python_redis_lock)

DLOCK_ASYNCIO = Contender("dlock", partial(_dlock_asyncio, fair=False))
DLOCK_ASYNCIO_FAIR = Contender("dlock, fair", partial(_dlock_asyncio, fair=True))
REDIS_PY_ASYNCIO = Contender("redis-py", _redis_py_asyncio)
