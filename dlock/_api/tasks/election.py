"""The leader section."""

from __future__ import annotations

import asyncio
from collections.abc import AsyncGenerator, AsyncIterator, Awaitable, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager
from typing import TypeVar

from dlock import _checks
from dlock._api.tasks.holding import Hold
from dlock._api.tasks.locks import Lock
from dlock._api.tasks.scope import TaskScope
from dlock._api.views import Named
from dlock._checks import Duration
from dlock._core import election
from dlock._core.entry import Grant
from dlock._info import Leader

T = TypeVar("T")


@asynccontextmanager
async def _until_lost(grant: Grant) -> AsyncIterator[None]:
    """Cancels the body when the grant is lost. `asyncio.timeout` tells that from other cancels."""
    active = True

    def cancel(_: Grant) -> None:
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


@asynccontextmanager
async def _leading(hold: Hold[Grant]) -> AsyncIterator[Grant]:
    async with hold as grant, _until_lost(grant):
        yield grant


class Election(Named[TaskScope]):
    """Candidates lead one at a time, in the order in which they came."""

    def lead(self, timeout: Duration | None = None) -> AbstractAsyncContextManager[Grant]:
        """Waits to lead, and resigns on exit. A loss cancels the body, as a `LockLostError`."""
        return _leading(Lock(self._scope, self._spec).hold(timeout))

    async def run(self, fn: Callable[[Grant], Awaitable[T]]) -> T | None:
        """Awaits `fn(grant)` as leader, and again after each loss or outage.

        Returns what `fn` returns while it still leads, or None once the client is closed.
        """
        _checks.callback(fn, "fn", optional=False)

        async def term(grant: Grant) -> T:
            async with _until_lost(grant):
                return await fn(grant)

        return await self._scope.as_caller(
            lambda s, caller: election.run(s, self._spec, caller, term)
        )

    async def leader(self) -> Leader | None:
        return await election.leader(self._scope.session, self._spec)

    async def watch(self) -> AsyncGenerator[Leader | None]:
        """Yields the present leader and then each change, until the client is closed."""
        watch = election.Watch(self._scope.session, self._spec)
        try:
            while await watch.advance():
                yield watch.leader
        finally:
            watch.close()
