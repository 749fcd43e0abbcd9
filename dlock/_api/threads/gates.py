"""The latch and the barrier."""

from __future__ import annotations

from dlock._api.threads.scope import ThreadScope
from dlock._api.views import Countdown, Parties
from dlock._checks import Duration
from dlock._core import gates
from dlock._core.wait import Interrupt
from dlock._drivers.threads import run


class Latch(Countdown[ThreadScope]):
    """Java's CountDownLatch, across processes."""

    def count_down(self) -> int:
        """Returns the count that is left."""
        return run(gates.change_latch(self._scope.session, self._spec))

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> bool:
        """Whether the count reached zero in time."""
        return run(self._wait(*self._scope.view(), timeout, interrupt))

    def count(self) -> int:
        return run(self._count(self._scope.session))

    def delete(self) -> None:
        """Forgets the count, so that the latch starts afresh."""
        run(gates.change_latch(self._scope.session, self._spec, delete=True))


class Barrier(Parties[ThreadScope]):
    """`threading.Barrier`, across processes."""

    def wait(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> int:
        """Waits for all the parties, and returns the caller's place among them, from 0."""
        return run(self._wait(*self._scope.view(), timeout, interrupt))

    def abort(self) -> None:
        """Breaks the barrier, for those who wait and those who come later."""
        run(gates.change_barrier(self._scope.session, self._spec, "abort"))

    def reset(self) -> None:
        """Fails those who wait, and makes the barrier whole again."""
        run(gates.change_barrier(self._scope.session, self._spec, "reset"))

    @property
    def n_waiting(self) -> int:
        return run(self._n_waiting(self._scope.session))

    @property
    def broken(self) -> bool:
        return run(self._broken(self._scope.session))
