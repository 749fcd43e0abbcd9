"""How a caller waits for the key, and how a release wakes it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from redis.exceptions import RedisError

from dlock import DlockError, LockLostError
from dlock.compat import _key
from dlock.compat._backend import Backend
from dlock.compat._steps import result

RECHECK = 1.0  # the longest that the first waiter goes without a look, since a DEL rings no bell
_SHORTEST_PAUSE = 0.001
_BELL_TTL = 5.0
_NEGLIGIBLE = 0.01  # of the key's timeout


def _line(backend: Backend, label: str) -> Any:
    """It is extended by hand, so that a waiter which is stuck in its own client loses it."""
    return backend.client.lock(f"redis-py:line{label}", fair=True, renew=False)


def _bell(backend: Backend, label: str) -> Any:
    return backend.client.latch(f"redis-py:bell{label}", 1, ttl=_BELL_TTL)


async def wake(lock: Any, backend: Backend) -> None:
    """Tells the first waiter, if there is one, that the key has been deleted."""
    if not backend.works:
        return
    label = _key.label(lock.redis, lock.name)
    try:
        # One who joins the line after this look will find the key gone.
        if await result(_line(backend, label).locked()):
            await result(_bell(backend, label).count_down())
    except DlockError as error:
        backend.failed(error)


class Turn:
    """One call of `acquire`.

    redis-py's loop stays in charge, and the whole wait happens in its first `do_acquire`. So it
    polls only if dlock fails, and then for what is left of the timeout.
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
        patience = lock.blocking_timeout if blocking_timeout is None else blocking_timeout
        if not (lock.blocking if blocking is None else blocking):
            patience = 0
        self._deadline = math.inf if patience is None else time.monotonic() + patience
        self._polls = not backend.works
        self._waited = False

    @contextlib.contextmanager
    def as_current(self) -> Iterator[None]:
        """Passes it to `do_acquire`. Threads and tasks may share the lock object."""
        previous = _current.get()
        _current.set(self)
        try:
            yield
        finally:
            _current.set(previous)  # `reset` raises if an abandoned task is collected
            self._lock = None  # copies of the context must not keep its pool alive

    def token(self, given: Any) -> Any:
        """The token for redis-py's `acquire`, which makes its own for None."""
        return _key.marked_token() if given is None and not self._polls else given

    async def _attempt(self, token: Any, take: Callable[[Any], Any]) -> bool:
        if not self._polls:
            if self._waited:
                return False  # out of time, and another try would pass those who still wait
            self._waited = True
            try:
                return await self._in_order(token, take)
            except DlockError as error:
                self._backend.failed(error)
                self._polls = True
        return bool(await result(take(token)))

    def _left(self) -> float:
        return max(self._deadline - time.monotonic(), 0.0)

    async def _in_order(self, token: Any, take: Callable[[Any], Any]) -> bool:
        label = _key.label(self._lock.redis, self._lock.name)
        line = _line(self._backend, label)
        if not await result(line.locked()) and await result(take(token)):
            return True
        taken = False
        try:
            while not taken and (left := self._left()):
                if await result(line.acquire(timeout=None if left == math.inf else left)):
                    taken = await self._as_first(line, _bell(self._backend, label), token, take)
                since = time.monotonic()
                await _leave(line)
                taken = taken and await self._make_up_for(time.monotonic() - since, token)
        except GeneratorExit:  # nothing can be awaited, and the line's lease will free it
            raise
        except BaseException:
            # Leave behind neither the line, nor a key that the caller does not know it has.
            await _leave(line)
            if taken:
                with contextlib.suppress(RedisError):
                    await result(self._lock.do_release(token))
            raise
        return taken

    async def _as_first(self, line: Any, bell: Any, token: Any, take: Callable[[Any], Any]) -> bool:
        rung = True  # the bell may still be open from the last release
        while not await result(take(token)):
            if not self._left():
                return False
            if rung:
                await result(bell.delete())
            # After the reset, so the release of a holder that is seen here cannot be missed.
            holder = await _key.peek(self._lock.redis, self._lock.name)
            poll = math.inf if holder.rings else max(self._sleep, _SHORTEST_PAUSE)
            pause = min(poll, RECHECK, holder.expires_in, self._left())
            if (grant := line.grant) and grant.remaining < pause + RECHECK:
                with contextlib.suppress(LockLostError):  # it then competes with the next in line
                    await result(line.extend())
            rung = pause > 0 and await result(bell.wait(pause))
        return True

    async def _make_up_for(self, delay: float, token: Any) -> bool:
        """Whether it still has the key, whose time ran while it left the line."""
        lock = self._lock
        if not lock.timeout or delay < lock.timeout * _NEGLIGIBLE:
            return True
        args = [token, int(lock.timeout * 1000)]
        return bool(await result(lock.lua_reacquire([lock.name], args, lock.redis)))


async def _leave(line: Any) -> None:
    # It may never have been held, or be lost. In an outage dlock goes on trying by itself.
    with contextlib.suppress(DlockError):
        await result(line.release())


_current: ContextVar[Turn | None] = ContextVar("dlock.compat.turn", default=None)


async def attempt(lock: Any, token: Any, take: Callable[[Any], Any]) -> bool:
    """A `do_acquire`, where `take` is redis-py's. Outside `acquire` it is only that."""
    turn = _current.get()
    if turn and turn._lock is lock:
        return await turn._attempt(token, take)
    return bool(await result(take(token)))
