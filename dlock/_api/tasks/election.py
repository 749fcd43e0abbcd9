"""The leader section."""

from __future__ import annotations

import asyncio
import functools
from collections.abc import AsyncGenerator, Awaitable, Callable

from dlock import _checks
from dlock._api.tasks import leading
from dlock._api.tasks.base import run
from dlock._api.tasks.grants import Grant
from dlock._api.tasks.locks import Lock
from dlock._api.tasks.synchronizers import Named
from dlock._checks import Duration
from dlock._info import Leader
from dlock._owners.kinds import ReentrantLock
from dlock._primitives import campaign, election
from dlock._runtime.base import T


class Election(Named):
    """Candidates lead one at a time, in the order in which they came."""

    def lead(self, timeout: Duration | None = None) -> leading.Lead:
        """A context manager that waits to lead, and resigns on exit.

        In asyncio a loss cancels the body, and is raised as `LockLostError`.
        """
        return leading.lead(Lock(self._sessions, ReentrantLock(self._options)).hold(timeout))

    async def run(self, fn: Callable[[Grant], Awaitable[T]]) -> T | None:
        """Runs `fn(grant)` as leader, and again after each loss or outage.

        Returns what `fn` returns while it still leads, or None once the client is closed.
        """
        _checks.callback(fn, "fn", optional=False)
        lock, term = ReentrantLock(self._options), leading.as_term(fn)
        return await self._sessions.as_caller(
            lambda caller: election.run(
                caller.session, self._options, functools.partial(lock.acquire, caller), term
            )
        )

    def start(
        self,
        fn: Callable[[Grant, asyncio.Event], Awaitable[object]] | None = None,
        *,
        retry: bool = False,
    ) -> leading.Campaign:
        """Campaigns in a background task, and runs `fn(grant, stop)` there in each term.

        The event `stop` is set when the lead is lost or the campaign is stopped, and `fn` should
        then return: nothing else ends it. If it returns sooner, the term goes on.

        An error in `fn` ends the campaign. With `retry` it is logged and ends only the term, and
        the campaign queues again after a pause that doubles from 0.5 to 30 seconds.
        """
        if fn is not None:
            campaign.check_work(fn)
        work = None if fn is None else leading.as_work(fn)
        return leading.Campaign(self._sessions, campaign.Campaign(self._options, work, bool(retry)))

    async def leader(self, timeout: Duration | None = 0) -> Leader | None:
        """Who leads, as Redis sees it; None if nobody does within `timeout`."""
        span = _checks.timeout(timeout)
        return await run(election.leader(self._sessions.current, self._options, span))

    async def watch(self) -> AsyncGenerator[Leader | None]:
        """Yields the present leader and then each change, until the client is closed."""
        watch = election.Watch(self._sessions.current, self._options)
        try:
            while await run(watch.advance()):
                yield watch.leader
        finally:
            watch.close()
