# Generated from dlock/_api/tasks/synchronizers.py by `make generate`. Do not edit.
"""The synchronizers that hold nothing: the latch and the barrier."""

from __future__ import annotations

from dlock import _checks
from dlock._api.threads.base import Sessions, run
from dlock._checks import Duration
from dlock._primitives import barrier, latch
from dlock._protocol.options import Options
from dlock._session.wait import Interrupt


class Named:
    """A handle is cheap, and threads may share one."""

    def __init__(self, sessions: Sessions, options: Options) -> None:
        self._sessions, self._options = sessions, options

    @property
    def name(self) -> str:
        """The name by which every process knows it."""
        return self._options.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


class Latch(Named):
    """Java's CountDownLatch, across processes."""

    def count_down(self) -> int:
        """Lowers the count, but not below zero, and returns what is left."""
        return run(latch.count_down(self._sessions.current, self._options))

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> bool:
        """Whether the count reached zero in time."""
        given = self._options, _checks.patience(timeout), interrupt
        return self._sessions.as_caller(
            lambda caller: latch.wait(caller.session, caller.as_holder(), *given)
        )

    def count(self) -> int:
        """What is left to count down."""
        return run(latch.count(self._sessions.current, self._options))

    def delete(self) -> None:
        """Forgets the count, so that the latch starts afresh."""
        run(latch.delete(self._sessions.current, self._options))


class Barrier(Named):
    """Like `threading.Barrier`, across processes, with an action and timeouts."""

    def __init__(
        self, sessions: Sessions, options: Options, action: barrier.Action | None, timeout: float
    ) -> None:
        super().__init__(sessions, options)
        self._action, self._timeout = action, timeout

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> int:
        """Waits for all the parties, and returns the caller's place among them, from 0."""
        span = self._timeout if timeout is None else _checks.patience(timeout)
        given = self._options, self._action, span, interrupt
        return self._sessions.as_caller(
            lambda caller: barrier.arrive(caller.session, caller.as_holder(), *given)
        )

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
