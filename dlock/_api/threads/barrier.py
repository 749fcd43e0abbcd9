"""The barrier."""

from __future__ import annotations

from dlock import _checks
from dlock._api.handle import Handle
from dlock._api.threads.sessions import ThreadSessions
from dlock._checks import Duration
from dlock._primitives import barrier
from dlock._protocol.options import Options
from dlock._runtime.threads import run
from dlock._session.wait import Interrupt


class Barrier(Handle):
    """`threading.Barrier`, across processes."""

    _sessions: ThreadSessions

    def __init__(
        self,
        sessions: ThreadSessions,
        options: Options,
        action: barrier.Action | None,
        timeout: float,
    ) -> None:
        super().__init__(sessions, options)
        self._action, self._timeout = action, timeout

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> int:
        """Waits for all the parties, and returns the caller's place among them, from 0."""
        span = self._timeout if timeout is None else _checks.patience(timeout)
        session, caller = self._sessions.caller()
        return run(barrier.arrive(session, caller, self._options, self._action, span, interrupt))

    def abort(self) -> None:
        """Breaks the barrier, for those who wait and those who come later."""
        run(barrier.abort(self._sessions.current, self._options))

    def reset(self) -> None:
        """Fails those who wait, and makes the barrier whole again."""
        run(barrier.reset(self._sessions.current, self._options))

    @property
    def parties(self) -> int:
        """How many have to arrive."""
        return self._options.limit

    @property
    def n_waiting(self) -> int:
        """How many have arrived and wait, as Redis sees it."""
        return run(barrier.n_waiting(self._sessions.current, self._options))

    @property
    def broken(self) -> bool:
        """Whether it is broken, as Redis sees it."""
        return run(barrier.is_broken(self._sessions.current, self._options))
