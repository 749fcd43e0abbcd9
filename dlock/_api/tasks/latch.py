"""The latch."""

from __future__ import annotations

from dlock import _checks
from dlock._api.handle import Handle
from dlock._api.tasks.sessions import TaskSessions
from dlock._checks import Duration
from dlock._primitives import latch
from dlock._runtime.base import Steps
from dlock._session.wait import Interrupt


class Latch(Handle):
    """Java's CountDownLatch, across processes."""

    _sessions: TaskSessions

    async def count_down(self) -> int:
        """Lowers the count, but not below zero, and returns what is left."""
        return await latch.count_down(self._sessions.current, self._options)

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[bool]:
        """Whether the count reached zero in time."""
        span = _checks.patience(timeout)
        return self._sessions.as_caller(latch.wait, self._options, span, interrupt)

    async def count(self) -> int:
        """What is left to count down."""
        return await latch.count(self._sessions.current, self._options)

    async def delete(self) -> None:
        """Forgets the count, so that the latch starts afresh."""
        await latch.delete(self._sessions.current, self._options)
