"""How a caller waits for the key, and how a release wakes it."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any

from redis.exceptions import RedisError

from dlock import DlockError
from dlock.compat import _key
from dlock.compat._backend import Backend
from dlock.compat._steps import result

RECHECK = 1.0  # the longest that the first waiter goes without a look, since a DEL rings no bell
_SHORTEST_PAUSE = 0.001
_BELL_TTL = 5.0


def _line(backend: Backend, label: str) -> Any:
    return backend.client.lock(f"redis-py:line{label}", fair=True)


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
        if not (left := self._left()):
            return False
        taken = False
        try:
            if await result(line.acquire(timeout=None if left == math.inf else left)):
                taken = await self._as_first(_bell(self._backend, label), token, take)
        except GeneratorExit:  # nothing can be awaited, and dlock frees an ended task's lock
            raise
        except BaseException:
            await _leave(line)
            raise
        try:
            await _leave(line)
        except BaseException as error:
            if taken and not isinstance(error, GeneratorExit):
                with contextlib.suppress(RedisError):  # the caller will not know that it holds
                    await result(self._lock.do_release(token))
            raise
        return taken

    async def _as_first(self, bell: Any, token: Any, take: Callable[[Any], Any]) -> bool:
        rung = True  # for the waiter before this one
        while not await result(take(token)):
            if not self._left():
                return False
            if rung:
                await result(bell.delete())
            # After the reset, so the release of a holder that is seen here cannot be missed.
            holder = await _key.peek(self._lock.redis, self._lock.name)
            poll = math.inf if holder.rings else max(self._sleep, _SHORTEST_PAUSE)
            pause = min(poll, RECHECK, holder.expires_in, self._left())
            rung = pause > 0 and await result(bell.wait(pause))
        return True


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
