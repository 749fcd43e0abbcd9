"""The locks being compared. All get the same lease."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from importlib import import_module
from typing import Any

import pottery
import redis
import redis.asyncio
import redis_lock

import dlock
import dlock.asyncio
from benchmarks.bare import BareLock
from benchmarks.trial import Trial

Handles = Callable[[str], Any]  # makes a name's object with acquire() and release(), for one caller

_kept: list[Any] = []  # clients that would complain if they were collected before the process ends


@dataclass(frozen=True)
class Contender:
    label: str
    connect: Callable[[Trial], Handles]  # makes one client, which ends with the trial's process
    polls: bool = False
    exclusive: bool = True


def _redis(trial: Trial, module: Any = redis, **options: Any) -> Any:
    # python-redis-lock waits in BLPOP, on a connection for each thread and for up to a lease.
    # redis-py's defaults allow neither.
    return module.Redis.from_url(trial.url, socket_timeout=None, max_connections=10_000, **options)


def _dlock(trial: Trial, module: Any = dlock, *, fair: bool = False) -> Handles:
    return partial(module.Client(trial.url, lease=trial.lease).lock, fair=fair)


def _dlock_asyncio(trial: Trial, *, fair: bool = False) -> Handles:
    return _dlock(trial, dlock.asyncio, fair=fair)


def _dlock_reader(trial: Trial) -> Handles:
    client = dlock.Client(trial.url, lease=trial.lease)
    return lambda name: client.rwlock(name).read


def _bare(trial: Trial) -> Handles:
    return partial(BareLock, trial)


def _redis_py(trial: Trial, **options: Any) -> Handles:
    return partial(_redis(trial).lock, timeout=trial.lease, **options)


def _redis_py_asyncio(trial: Trial) -> Handles:
    return partial(_redis(trial, redis.asyncio).lock, timeout=trial.lease)


def _compat(trial: Trial, module: str = "dlock.compat") -> Handles:
    # Imported late, since a baseline commit may not have it.
    return partial(_redis(trial, import_module(module)).lock, timeout=trial.lease)


def _redis_py_asyncio_unpooled(trial: Trial) -> Handles:
    def handle(name: str) -> Any:
        _kept.append(_redis(trial, redis.asyncio, single_connection_client=True))
        return _kept[-1].lock(name, timeout=trial.lease)

    return handle


def _python_redis_lock(trial: Trial) -> Handles:
    # Renewal stays off, in its favour: it would start a thread for each hold.
    return partial(redis_lock.Lock, _redis(trial), expire=trial.lease)


def _pottery(trial: Trial, kind: Any = pottery.Redlock, module: Any = redis) -> Handles:
    masters = {_redis(trial, module)}
    return lambda name: kind(key=name, masters=masters, auto_release_time=trial.lease)


def _pottery_asyncio(trial: Trial) -> Handles:
    return _pottery(trial, pottery.AIORedlock, redis.asyncio)


DLOCK = Contender("dlock", _dlock)
DLOCK_FAIR = Contender("dlock, fair", partial(_dlock, fair=True))
DLOCK_READER = Contender("dlock, read lock", _dlock_reader, exclusive=False)
COMPAT = Contender("dlock.compat", _compat)
BARE = Contender("bare socket", _bare)
REDIS_PY = Contender("redis-py", _redis_py, polls=True)
# Its default is to poll every 100 ms, which leaves one process running almost alone.
REDIS_PY_EAGER = Contender("redis-py, 1 ms poll", partial(_redis_py, sleep=0.001), polls=True)
PYTHON_REDIS_LOCK = Contender("python-redis-lock", _python_redis_lock)
# Redlock is made for several servers. Here it has one, like the rest.
POTTERY = Contender("pottery", _pottery, polls=True)

DLOCK_ASYNCIO = Contender("dlock", _dlock_asyncio)
DLOCK_ASYNCIO_FAIR = Contender("dlock, fair", partial(_dlock_asyncio, fair=True))
COMPAT_ASYNCIO = Contender("dlock.compat", partial(_compat, module="dlock.compat.asyncio"))
REDIS_PY_ASYNCIO = Contender("redis-py", _redis_py_asyncio, polls=True)
# A pool also grows to a connection for each task. A client for each spares them the pool's work.
REDIS_PY_ASYNCIO_UNPOOLED = Contender("redis-py, no pool", _redis_py_asyncio_unpooled, polls=True)
POTTERY_ASYNCIO = Contender("pottery", _pottery_asyncio, polls=True)
