"""The latch."""

from __future__ import annotations

from dlock import _checks
from dlock._api.handle import Handle
from dlock._api.threads.sessions import ThreadSessions
from dlock._checks import Duration
from dlock._primitives import latch
from dlock._runtime.threads import run
from dlock._session.wait import Interrupt


class Latch(Handle):
    """Java's CountDownLatch, across processes."""

    _sessions: ThreadSessions

    def count_down(self) -> int:
        """Lowers the count, but not below zero, and returns what is left."""
        return run(latch.count_down(self._sessions.current, self._options))

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> bool:
        """Whether the count reached zero in time."""
        span = _checks.patience(timeout)
        return run(latch.wait(*self._sessions.caller(), self._options, span, interrupt))

    def count(self) -> int:
        """What is left to count down."""
        return run(latch.count(self._sessions.current, self._options))

    def delete(self) -> None:
        """Forgets the count, so that the latch starts afresh."""
        run(latch.delete(self._sessions.current, self._options))
