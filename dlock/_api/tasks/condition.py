"""A lock's condition."""

from __future__ import annotations

from collections.abc import Awaitable, Callable
from typing import Any, overload

from dlock import _checks
from dlock._api.tasks.grants import Grant
from dlock._api.tasks.holding import BaseLock, Block
from dlock._api.tasks.sessions import Eventual
from dlock._checks import Duration
from dlock._primitives import condition
from dlock._runtime.base import Steps, T
from dlock._session.wait import Interrupt


class Condition(Block[Grant]):
    """`asyncio.Condition`, across processes, and with timeouts."""

    def __init__(self, lock: BaseLock[Grant], name: str) -> None:
        super().__init__(lock._sessions, lock._primitive)
        self._condition = condition.Condition(lock._options, name)
        self.name = self._condition.name
        """The condition's own name."""
        self.acquire, self.release, self.locked = lock.acquire, lock.release, lock.locked

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[bool]:
        """Gives up the lock until notified, and then takes it again. False after a timeout."""
        return self._sessions.as_caller(self._condition.wait, timeout, interrupt)

    @overload
    def wait_for(
        self,
        predicate: Callable[[], Awaitable[T]],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[T]: ...

    @overload
    def wait_for(
        self,
        predicate: Callable[[], T],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[T]: ...

    def wait_for(
        self,
        predicate: Callable[[], Any],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[Any]:
        """Waits until the predicate is true, under one deadline, and returns its last value."""
        return self._sessions.as_caller(self._condition.wait_for, predicate, timeout, interrupt)

    def notify(self, n: int = 1) -> Steps[None]:
        """Moves the `n` oldest waiters to the lock's queue."""
        return self._sessions.as_caller(
            lambda session, caller: Eventual(session, self._condition.notify(session, caller, n))
        )

    def notify_all(self) -> Steps[None]:
        """Moves every waiter to the lock's queue."""
        return self.notify(_checks.MAX_COUNT)

    async def queue_length(self) -> int:
        """How many wait to be notified, in all processes."""
        return await self._condition.queue_length(self._sessions.current)

    def __repr__(self) -> str:
        return f"<Condition {self.name!r} of {self._options.name!r}>"
