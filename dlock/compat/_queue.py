"""How a caller queues for redis-py's key, and how a release wakes the first waiter.

The package's docstring has the design. The logic is written once, as coroutines, for threads and
asyncio. With a blocking client those coroutines never suspend, and `run_blocking` runs them.
"""

import contextlib
import hashlib
import inspect
import math
import time
import uuid
from collections.abc import Callable, Coroutine, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

from redis.exceptions import RedisError, ResponseError

from dlock import DlockError, LockLostError
from dlock.compat._backend import Backend

T = TypeVar("T")

RECHECK_INTERVAL = 1.0  # the first waiter tries at least this often, since a plain DEL wakes nobody
_SHORTEST_PAUSE = 0.001
_LATCH_TTL = 5.0
_NEGLIGIBLE_DELAY = 0.01  # as a share of the key's timeout

# A holder whose token ends with this mark wakes the first waiter when it releases, so the waiter
# need not poll. A marked token is still a UUID4, with 90 random bits.
_MARK = "d10cbe11"
_LONGEST_NAME = 900  # in bytes; with the prefix, a dlock name may have 1,024

# This is a script because clients that prefix keys, such as kombu's, do so for the EVALSHA that
# redis-py's Lock uses, but not for GET or PTTL.
_READ_HOLDER = f"""
local token = redis.call('get', KEYS[1]) or ''
return {{redis.call('pttl', KEYS[1]), string.sub(token, -{len(_MARK)}) == '{_MARK}' and 1 or 0}}
"""


async def _resolve(value: Any) -> Any:
    """The result of a call on a blocking or an asyncio client."""
    return await value if inspect.isawaitable(value) else value


def run_blocking(coroutine: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine whose calls all block."""
    try:
        coroutine.send(None)
    except StopIteration as end:
        return cast(T, end.value)
    coroutine.close()
    raise TypeError("the client returned an awaitable; use dlock.compat.asyncio with it")


class _Holder(NamedTuple):
    """What redis-py's key says about its holder."""

    expires_in: float  # 0 if the key is gone already
    wakes_waiters: bool


def _marked_token() -> bytes:
    return (uuid.uuid4().hex[: -len(_MARK)] + _MARK).encode()


def _name_suffix(client: Any, name: Any) -> str:
    """What stands for the key in dlock's names. A key gives the same suffix as str and as bytes."""
    if prefix := getattr(client, "global_keyprefix", ""):  # kombu's
        name = f"{prefix}{name}"
    key = bytes(client.get_encoder().encode(name))
    if len(key) <= _LONGEST_NAME:
        with contextlib.suppress(UnicodeDecodeError):
            return ":" + key.decode()
    return "#" + hashlib.sha256(key).hexdigest()


async def _read_holder(client: Any, name: Any) -> _Holder:
    try:
        ttl, wakes_waiters = await _resolve(client.register_script(_READ_HOLDER)(keys=[name]))
    except ResponseError:  # not a string, or not allowed; redis-py would go on polling
        return _Holder(math.inf, wakes_waiters=False)
    # Redis keeps a key through the millisecond in which its TTL is 0.
    return _Holder(math.inf if ttl == -1 else max(ttl + 1, 0) / 1000, bool(wakes_waiters))


def _queue_lock(backend: Backend, suffix: str) -> Any:
    """Its holder extends it by hand, so that a first waiter stuck in redis-py loses its place."""
    return backend.client.lock(f"redis-py:line{suffix}", fair=True, renew=False)


def _release_latch(backend: Backend, suffix: str) -> Any:
    return backend.client.latch(f"redis-py:bell{suffix}", 1, ttl=_LATCH_TTL)


async def wake_first_waiter(lock: Any, backend: Backend) -> None:
    """Tells the first waiter, if there is one, that the key has been deleted."""
    if not backend.works:
        return
    suffix = _name_suffix(lock.redis, lock.name)
    try:
        # A waiter that joins the queue after this check will find the key gone, and take it.
        if await _resolve(_queue_lock(backend, suffix).locked()):
            await _resolve(_release_latch(backend, suffix).count_down())
    except DlockError as error:
        backend.failed(error)


class Acquisition:
    """One call of `acquire`.

    redis-py's `acquire` still runs, and calls `do_acquire` in its polling loop. The whole wait in
    the queue happens inside the first of those calls. So the loop polls only if dlock fails, and
    then for what is left of the timeout.
    """

    def __init__(
        self,
        lock: Any,
        backend: Backend,
        sleep: float | None,
        blocking: bool | None,
        blocking_timeout: float | None,
    ) -> None:
        self._lock, self._backend = lock, backend
        self._sleep = lock.sleep if sleep is None else sleep
        timeout = lock.blocking_timeout if blocking_timeout is None else blocking_timeout
        if not (lock.blocking if blocking is None else blocking):
            timeout = 0
        self._deadline = math.inf if timeout is None else time.monotonic() + timeout
        self._polling = not backend.works
        self._waited = False

    @contextlib.contextmanager
    def as_current(self) -> Iterator[None]:
        """Let `do_acquire` find this call. The lock cannot store it, since callers may share it."""
        previous = _current.get()
        _current.set(self)
        try:
            yield
        finally:
            _current.set(previous)  # `reset` raises if an abandoned task is collected
            self._lock = None  # copies of the context must not keep the lock's pool alive

    def is_for(self, lock: Any) -> bool:
        return self._lock is lock

    def token(self, given: Any) -> Any:
        """The token for redis-py's `acquire`, which makes its own for None."""
        return _marked_token() if given is None and not self._polling else given

    async def attempt(self, token: Any, set_key: Callable[[Any], Any]) -> bool:
        """One pass of redis-py's polling loop. Returns whether the key is now the caller's."""
        if not self._polling:
            if self._waited:
                return False  # the wait timed out, and another try would jump the queue
            self._waited = True
            try:
                return await self._acquire_in_order(token, set_key)
            except DlockError as error:
                self._backend.failed(error)
                self._polling = True
        return bool(await _resolve(set_key(token)))

    def _time_left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    async def _acquire_in_order(self, token: Any, set_key: Callable[[Any], Any]) -> bool:
        suffix = _name_suffix(self._lock.redis, self._lock.name)
        queue = _queue_lock(self._backend, suffix)
        if not await _resolve(queue.locked()) and await _resolve(set_key(token)):
            return True
        taken = False
        try:
            while not taken and (left := self._time_left()):
                if await _resolve(queue.acquire(timeout=None if left == math.inf else left)):
                    taken = await self._wait_as_first(
                        queue, _release_latch(self._backend, suffix), token, set_key
                    )
                since = time.monotonic()
                await _leave_queue(queue)
                taken = taken and await self._restore_ttl(time.monotonic() - since, token)
        except GeneratorExit:  # nothing can be awaited now, so the queue's lock is left to expire
            raise
        except BaseException:
            # Release the queue's lock, and also the key, since the caller will not know it has it.
            await _leave_queue(queue)
            if taken:
                with contextlib.suppress(RedisError):
                    await _resolve(self._lock.do_release(token))
            raise
        return taken

    async def _wait_as_first(
        self, queue: Any, latch: Any, token: Any, set_key: Callable[[Any], Any]
    ) -> bool:
        """Try for the key until the deadline, while holding the queue's lock."""
        latch_open = True  # it may still be, from an earlier release
        while not await _resolve(set_key(token)):
            if not self._time_left():
                return False
            if latch_open:
                await _resolve(latch.delete())
            # Read the holder after the latch is reset, so that its release cannot be missed.
            holder = await _read_holder(self._lock.redis, self._lock.name)
            poll = math.inf if holder.wakes_waiters else max(self._sleep, _SHORTEST_PAUSE)
            pause = min(poll, RECHECK_INTERVAL, holder.expires_in, self._time_left())
            if (grant := queue.grant) and grant.remaining < pause + RECHECK_INTERVAL:
                # A waiter that has lost its place goes on, in competition with the next one.
                with contextlib.suppress(LockLostError):
                    await _resolve(queue.extend())
            latch_open = pause > 0 and await _resolve(latch.wait(pause))
        return True

    async def _restore_ttl(self, delay: float, token: Any) -> bool:
        """Give the key its full timeout again, if leaving the queue took a noticeable `delay`.

        Returns False if the key has expired in that time.
        """
        lock = self._lock
        if not lock.timeout or delay < lock.timeout * _NEGLIGIBLE_DELAY:
            return True
        args = [token, int(lock.timeout * 1000)]
        return bool(await _resolve(lock.lua_reacquire([lock.name], args, lock.redis)))


async def _leave_queue(queue: Any) -> None:
    # The queue's lock may be lost, or never have been held. In an outage dlock retries by itself.
    with contextlib.suppress(DlockError):
        await _resolve(queue.release())


_current: ContextVar[Acquisition | None] = ContextVar("dlock.compat.turn", default=None)


async def do_acquire(lock: Any, token: Any, set_key: Callable[[Any], Any]) -> bool:
    """`set_key` is redis-py's own `do_acquire`, and is all that runs outside an `acquire`."""
    acquisition = _current.get()
    if acquisition and acquisition.is_for(lock):
        return await acquisition.attempt(token, set_key)
    return bool(await _resolve(set_key(token)))
