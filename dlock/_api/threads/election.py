"""The leader section."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator

from dlock import _checks
from dlock._api import guard
from dlock._api.handle import Handle
from dlock._api.threads.campaign import Campaign
from dlock._api.threads.holding import Hold
from dlock._api.threads.locks import Lock
from dlock._api.threads.sessions import ThreadSessions
from dlock._checks import Duration
from dlock._info import Leader
from dlock._primitives import campaign, election, lock
from dlock._runtime.base import T
from dlock._runtime.threads import run
from dlock._session.grant import Grant


class Election(Handle):
    """Candidates lead one at a time, in the order in which they came."""

    _sessions: ThreadSessions

    def lead(self, timeout: Duration | None = None) -> Hold[Grant]:
        """A context manager that waits to lead, and resigns on exit."""
        return Lock(self._sessions, lock.Lock(self._options)).hold(timeout)

    def run(self, fn: Callable[[Grant], T]) -> T | None:
        """Calls `fn(grant)` as leader, and again after each loss or outage.

        Returns what `fn` returns while it still leads, or None once the client is closed.
        """
        _checks.callback(fn, "fn", optional=False)
        guard.check_function(fn)

        async def term(grant: Grant) -> T:
            return guard.check_result(fn, fn(grant))

        return run(election.run(*self._sessions.caller(), self._options, term))

    def start(self, fn: Callable[[Grant, threading.Event], object] | None = None) -> Campaign:
        """Campaigns on a background thread, and calls `fn(grant, stop)` there in each term.

        The event `stop` is set when the lead is lost or the campaign is stopped, and `fn` should
        then return. If it returns sooner, the term goes on.
        """
        if fn is None:
            return Campaign(self._sessions, campaign.Campaign(self._options, None))
        campaign.check_work(fn)
        guard.check_function(fn)

        async def work(grant: Grant, stop: threading.Event) -> None:
            guard.check_result(fn, fn(grant, stop))

        return Campaign(self._sessions, campaign.Campaign(self._options, work))

    def leader(self, timeout: Duration | None = 0) -> Leader | None:
        """Who leads, as Redis sees it; None if nobody does within `timeout`."""
        span = _checks.timeout(timeout)
        return run(election.leader(self._sessions.current, self._options, span))

    def watch(self) -> Iterator[Leader | None]:
        """Yields the present leader and then each change, until the client is closed."""
        watch = election.Watch(self._sessions.current, self._options)
        try:
            while run(watch.advance()):
                yield watch.leader
        finally:
            watch.close()
