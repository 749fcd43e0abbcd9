"""The leader section."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import (
    AbstractAsyncContextManager,
    AsyncContextDecorator,
    AsyncExitStack,
    asynccontextmanager,
)
from typing import Any

from dlock import _checks
from dlock._api import guard
from dlock._api.handle import Handle
from dlock._api.tasks.campaign import Campaign
from dlock._api.tasks.grants import Grant
from dlock._api.tasks.holding import Hold
from dlock._api.tasks.locks import Lock
from dlock._api.tasks.sessions import TaskSessions
from dlock._checks import Duration
from dlock._info import Leader
from dlock._primitives import campaign, election, lock
from dlock._runtime.base import T
from dlock._session.grant import Grant as AnyGrant


@asynccontextmanager
async def _until_lost(grant: AnyGrant) -> AsyncIterator[None]:
    """Cancels the body when the grant is lost. `asyncio.timeout` tells that from other cancels."""
    active = True

    def cancel(_: AnyGrant) -> None:
        if active and not scope.expired():
            scope.reschedule(0)

    try:
        async with asyncio.timeout(None) as scope:
            grant._on_lost(cancel)
            grant.check()
            yield
    except TimeoutError:
        if scope.expired():
            grant.check()
        raise
    finally:
        active = False
        grant._callbacks = tuple(other for other in grant._callbacks if other is not cancel)


class _Leading(AsyncContextDecorator):
    """Not a generator, which would resign as soon as nothing referred to it."""

    def __init__(self, hold: Hold[Grant]) -> None:
        self._hold = hold

    def _recreate_cm(self) -> _Leading:
        return _Leading(self._hold)

    async def __aenter__(self) -> Grant:
        stack = self._stack = AsyncExitStack()
        grant = await stack.enter_async_context(self._hold)
        try:
            await stack.enter_async_context(_until_lost(grant))
        except BaseException as error:
            await stack.__aexit__(type(error), error, error.__traceback__)
            raise
        return grant

    async def __aexit__(self, *exc_info: Any) -> bool | None:
        return await self._stack.__aexit__(*exc_info)


class Election(Handle):
    """Candidates lead one at a time, in the order in which they came."""

    _sessions: TaskSessions

    def lead(self, timeout: Duration | None = None) -> AbstractAsyncContextManager[Grant]:
        """Waits to lead, and resigns on exit. A loss cancels the body, as a `LockLostError`."""
        return _Leading(Lock(self._sessions, lock.Lock(self._options)).hold(timeout))

    async def run(self, fn: Callable[[Grant], Awaitable[T]]) -> T | None:
        """Awaits `fn(grant)` as leader, and again after each loss or outage.

        Returns what `fn` returns while it still leads, or None once the client is closed.
        """
        _checks.callback(fn, "fn", optional=False)

        async def term(grant: AnyGrant) -> T:
            assert isinstance(grant, Grant)
            async with _until_lost(grant):
                return guard.check_result(fn, await fn(grant))

        return await self._sessions.as_caller(election.run, self._options, term)

    def start(
        self, fn: Callable[[Grant, asyncio.Event], Awaitable[object]] | None = None
    ) -> Campaign:
        """Campaigns in a background task, and awaits `fn(grant, stop)` there in each term.

        The event `stop` is set when the lead is lost or the campaign is stopped, and `fn` should
        then return: it is not cancelled. If it returns sooner, the term goes on.
        """
        if fn is None:
            return Campaign(self._sessions, campaign.Campaign(self._options, None))
        campaign.check_work(fn)

        async def work(grant: Grant, stop: asyncio.Event) -> None:
            guard.check_result(fn, await fn(grant, stop))

        return Campaign(self._sessions, campaign.Campaign(self._options, work))

    async def leader(self, timeout: Duration | None = 0) -> Leader | None:
        """Who leads, as Redis sees it; None if nobody does within `timeout`."""
        span = _checks.timeout(timeout)
        return await election.leader(self._sessions.current, self._options, span)

    async def watch(self) -> AsyncGenerator[Leader | None]:
        """Yields the present leader and then each change, until the client is closed."""
        watch = election.Watch(self._sessions.current, self._options)
        try:
            while await watch.advance():
                yield watch.leader
        finally:
            watch.close()
