"""A lock's condition."""

from __future__ import annotations

from collections.abc import Callable

from dlock import _checks
from dlock._api.threads.holding import BaseLock, Block
from dlock._checks import Duration
from dlock._primitives import condition
from dlock._runtime.base import T
from dlock._runtime.threads import run
from dlock._session.grant import Grant
from dlock._session.wait import Interrupt


class Condition(Block[Grant]):
    """`threading.Condition`, across processes."""

    def __init__(self, lock: BaseLock[Grant], name: str) -> None:
        super().__init__(lock._sessions, lock._primitive)
        self._condition = condition.Condition(lock._options, name)
        self.name = self._condition.name
        """The condition's own name."""
        self.acquire, self.release, self.locked = lock.acquire, lock.release, lock.locked

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> bool:
        """Gives up the lock until notified, and then takes it again. False after a timeout."""
        return run(self._condition.wait(*self._sessions.caller(), timeout, interrupt))

    def wait_for(
        self,
        predicate: Callable[[], T],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> T:
        """Waits until the predicate is true, under one deadline, and returns its last value."""
        session, caller = self._sessions.caller()
        result: T = run(self._condition.wait_for(session, caller, predicate, timeout, interrupt))
        return result

    def notify(self, n: int = 1) -> None:
        """Moves the `n` oldest waiters to the lock's queue."""
        run(self._condition.notify(*self._sessions.caller(), n))

    def notify_all(self) -> None:
        """Moves every waiter to the lock's queue."""
        self.notify(_checks.MAX_COUNT)

    def queue_length(self) -> int:
        """How many wait to be notified, in all processes."""
        return run(self._condition.queue_length(self._sessions.current))

    def __repr__(self) -> str:
        return f"<Condition {self.name!r} of {self._options.name!r}>"
