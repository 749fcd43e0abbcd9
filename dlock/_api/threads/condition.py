"""A lock's condition."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar

from dlock import _checks
from dlock._api.threads.holding import Holding
from dlock._api.threads.scope import ThreadScope
from dlock._api.views import Waiting
from dlock._checks import Duration
from dlock._core.entry import Grant
from dlock._core.wait import Interrupt
from dlock._drivers.threads import run

T = TypeVar("T")


class Condition(Waiting[ThreadScope]):
    """`threading.Condition`, across processes."""

    def __init__(self, lock: Holding[Grant], name: str) -> None:
        super().__init__(lock, name)
        self._lock = lock
        self.acquire, self.release, self.locked = lock.acquire, lock.release, lock.locked

    def __enter__(self) -> Grant:
        return self._lock.__enter__()

    def __exit__(self, raised: object, *_: object) -> None:
        self._lock._exit(raised)

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> bool:
        """Gives up the lock until notified, and then takes it again. False after a timeout."""
        return run(self._wait(*self._scope.view(), timeout, interrupt))

    def wait_for(
        self,
        predicate: Callable[[], T],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> T:
        """Waits until the predicate is true, under one deadline, and returns its last value."""
        result: T = run(self._wait_for(*self._scope.view(), predicate, timeout, interrupt))
        return result

    def notify(self, n: int = 1) -> None:
        """Moves the `n` oldest waiters to the lock's queue."""
        run(self._notify(*self._scope.view(), n))

    def notify_all(self) -> None:
        self.notify(_checks.MAX_COUNT)

    def queue_length(self) -> int:
        """How many wait to be notified, in all processes."""
        return run(self._queue_length(self._scope.session))
