"""The barrier."""

from __future__ import annotations

from dlock import _checks
from dlock._api.handle import Handle
from dlock._api.tasks.sessions import TaskSessions
from dlock._checks import Duration
from dlock._primitives import barrier
from dlock._protocol.options import Options
from dlock._runtime.base import Steps
from dlock._session.wait import Interrupt


class Barrier(Handle):
    """`asyncio.Barrier`, across processes, and with an action and timeouts."""

    _sessions: TaskSessions

    def __init__(
        self,
        sessions: TaskSessions,
        options: Options,
        action: barrier.Action | None,
        timeout: float,
    ) -> None:
        super().__init__(sessions, options)
        self._action, self._timeout = action, timeout

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[int]:
        """Waits for all the parties, and returns the caller's place among them, from 0."""
        span = self._timeout if timeout is None else _checks.patience(timeout)
        return self._sessions.as_caller(
            barrier.arrive, self._options, self._action, span, interrupt
        )

    async def abort(self) -> None:
        """Breaks the barrier, for those who wait and those who come later."""
        await barrier.abort(self._sessions.current, self._options)

    async def reset(self) -> None:
        """Fails those who wait, and makes the barrier whole again."""
        await barrier.reset(self._sessions.current, self._options)

    @property
    def parties(self) -> int:
        """How many have to arrive."""
        return self._options.limit

    @property
    def n_waiting(self) -> Steps[int]:
        """How many have arrived and wait, as Redis sees it. Await it."""
        return barrier.n_waiting(self._sessions.current, self._options)

    @property
    def broken(self) -> Steps[bool]:
        """Whether it is broken, as Redis sees it. Await it."""
        return barrier.is_broken(self._sessions.current, self._options)

    async def __aenter__(self) -> int:
        return await self.wait()

    async def __aexit__(self, *exc_info: object) -> None:
        pass
