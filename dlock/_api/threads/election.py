"""The leader section."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import TypeVar

from dlock import _checks
from dlock._api.threads.holding import Hold
from dlock._api.threads.locks import Lock
from dlock._api.threads.scope import ThreadScope
from dlock._api.views import Named
from dlock._checks import Duration
from dlock._core import election
from dlock._core.entry import Grant
from dlock._drivers.threads import run
from dlock._info import Leader

T = TypeVar("T")


class Election(Named[ThreadScope]):
    """Candidates lead one at a time, in the order in which they came."""

    def lead(self, timeout: Duration | None = None) -> Hold[Grant]:
        """A context manager that waits to lead, and resigns on exit."""
        return Lock(self._scope, self._spec).hold(timeout)

    def run(self, fn: Callable[[Grant], T]) -> T | None:
        """Calls `fn(grant)` as leader, and again after each loss or outage.

        Returns what `fn` returns while it still leads, or None once the client is closed.
        """
        _checks.callback(fn, "fn", optional=False)
        Hold._check_guardable(fn)

        async def term(grant: Grant) -> T:
            return fn(grant)

        session, caller = self._scope.view()
        return run(election.run(session, self._spec, caller, term))

    def leader(self) -> Leader | None:
        return run(election.leader(self._scope.session, self._spec))

    def watch(self) -> Iterator[Leader | None]:
        """Yields the present leader and then each change, until the client is closed."""
        watch = election.Watch(self._scope.session, self._spec)
        try:
            while run(watch.advance()):
                yield watch.leader
        finally:
            watch.close()
