"""The latch and the barrier."""

from __future__ import annotations

from dlock._api.tasks.scope import TaskScope
from dlock._api.views import Countdown, Parties, Steps
from dlock._checks import Duration
from dlock._core import gates
from dlock._core.wait import Interrupt


class Latch(Countdown[TaskScope]):
    """Java's CountDownLatch, across processes."""

    async def count_down(self) -> int:
        """Returns the count that is left."""
        return await gates.change_latch(self._scope.session, self._spec)

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[bool]:
        """Whether the count reached zero in time."""
        return self._scope.as_caller(self._wait, timeout, interrupt)

    async def count(self) -> int:
        return await self._count(self._scope.session)

    async def delete(self) -> None:
        """Forgets the count, so that the latch starts afresh."""
        await gates.change_latch(self._scope.session, self._spec, delete=True)


class Barrier(Parties[TaskScope]):
    """`asyncio.Barrier`, across processes, and with an action and timeouts."""

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[int]:
        """Waits for all the parties, and returns the caller's place among them, from 0."""
        return self._scope.as_caller(self._wait, timeout, interrupt)

    async def __aenter__(self) -> int:
        return await self.wait()

    async def __aexit__(self, *exc_info: object) -> None:
        pass

    async def abort(self) -> None:
        """Breaks the barrier, for those who wait and those who come later."""
        await gates.change_barrier(self._scope.session, self._spec, "abort")

    async def reset(self) -> None:
        """Fails those who wait, and makes the barrier whole again."""
        await gates.change_barrier(self._scope.session, self._spec, "reset")

    @property
    def n_waiting(self) -> Steps[int]:
        return self._n_waiting(self._scope.session)

    @property
    def broken(self) -> Steps[bool]:
        return self._broken(self._scope.session)
