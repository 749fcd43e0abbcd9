"""A lock's condition."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import TypeVar

from dlock import _checks
from dlock._api.tasks.holding import Holding
from dlock._api.tasks.scope import Eventual, TaskScope
from dlock._api.views import Steps, Waiting
from dlock._checks import Duration
from dlock._core.entry import Grant
from dlock._core.wait import Interrupt

T = TypeVar("T")


class Condition(Waiting[TaskScope]):
    """`asyncio.Condition`, across processes, and with timeouts."""

    def __init__(self, lock: Holding[Grant], name: str) -> None:
        super().__init__(lock, name)
        self._lock = lock
        self.acquire, self.release, self.locked = lock.acquire, lock.release, lock.locked

    def __aenter__(self) -> Steps[Grant]:
        return self._lock.__aenter__()

    async def __aexit__(self, raised: object, *_: object) -> None:
        await self._lock.__aexit__(raised)

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[bool]:
        """Gives up the lock until notified, and then takes it again. False after a timeout."""
        return self._scope.as_caller(self._wait, timeout, interrupt)

    def wait_for(
        self,
        predicate: Callable[[], Awaitable[T] | T],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[T]:
        """Waits until the predicate is true, under one deadline, and returns its last value."""
        return self._scope.as_caller(self._wait_for, predicate, timeout, interrupt)

    def notify(self, n: int = 1) -> Steps[None]:
        """Moves the `n` oldest waiters to the lock's queue."""
        return self._scope.as_caller(lambda s, caller: Eventual(s, self._notify(s, caller, n)))

    def notify_all(self) -> Steps[None]:
        return self.notify(_checks.MAX_COUNT)

    async def queue_length(self) -> int:
        """How many wait to be notified, in all processes."""
        return await self._queue_length(self._scope.session)
