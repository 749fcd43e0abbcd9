"""The synchronizers that hold nothing: the latch and the barrier."""

from __future__ import annotations

from dlock import _checks
from dlock._api.tasks.base import Sessions, run
from dlock._checks import Duration
from dlock._primitives import barrier, latch
from dlock._protocol.options import Options
from dlock._runtime.base import Steps
from dlock._session.wait import Interrupt


class Named:
    """A handle is cheap, and tasks may share one."""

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

    async def count_down(self) -> int:
        """Lowers the count, but not below zero, and returns what is left."""
        return await run(latch.count_down(self._sessions.current, self._options))

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[bool]:
        """Whether the count reached zero in time."""
        given = self._options, _checks.patience(timeout), interrupt
        return self._sessions.as_caller(
            lambda caller: latch.wait(caller.session, caller.as_holder(), *given)
        )

    async def count(self) -> int:
        """What is left to count down."""
        return await run(latch.count(self._sessions.current, self._options))

    async def delete(self) -> None:
        """Forgets the count, so that the latch starts afresh."""
        await run(latch.delete(self._sessions.current, self._options))


class Barrier(Named):
    """Like `asyncio.Barrier`, across processes, with an action and timeouts."""

    def __init__(
        self, sessions: Sessions, options: Options, action: barrier.Action | None, timeout: float
    ) -> None:
        super().__init__(sessions, options)
        self._action, self._timeout = action, timeout

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[int]:
        """Waits for all the parties, and returns the caller's place among them, from 0."""
        span = self._timeout if timeout is None else _checks.patience(timeout)
        given = self._options, self._action, span, interrupt
        return self._sessions.as_caller(
            lambda caller: barrier.arrive(caller.session, caller.as_holder(), *given)
        )

    async def abort(self) -> None:
        """Breaks the barrier, for those who wait and those who come later."""
        await run(barrier.abort(self._sessions.current, self._options))

    async def reset(self) -> None:
        """Fails those who wait, and makes the barrier whole again."""
        await run(barrier.reset(self._sessions.current, self._options))

    @property
    def parties(self) -> int:
        """How many have to arrive."""
        return self._options.limit

    @property
    def n_waiting(self) -> Steps[int]:
        """How many have arrived and wait, as Redis sees it. Await it."""
        return run(barrier.n_waiting(self._sessions.current, self._options))

    @property
    def broken(self) -> Steps[bool]:
        """Whether it is broken, as Redis sees it. Await it."""
        return run(barrier.is_broken(self._sessions.current, self._options))

    # Only in asyncio
    async def __aenter__(self) -> int:
        return await self.wait()

    # Only in asyncio
    async def __aexit__(self, *exc_info: object) -> None:
        pass
