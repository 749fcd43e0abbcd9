"""Grants whose loss and transactions can be awaited."""

import asyncio
from typing import Self

from dlock._primitives import multilock
from dlock._runtime.tasks import Tasks
from dlock._session import grant
from dlock._session.transaction import BaseTransaction


class Transaction(BaseTransaction):
    """A `dlock.Transaction` for `async with`. Its commands are only queued, so not awaited."""

    async def __aenter__(self) -> Self:
        runtime = self._fence.session.runtime
        if not (isinstance(runtime, Tasks) and runtime.loop is asyncio.get_running_loop()):
            raise RuntimeError("a transaction has to run on the event loop that took the lock")
        return self._begin()

    async def __aexit__(self, raised: object, *_: object) -> None:
        await self._end(raised)


class Grant(grant.Grant):
    """A `dlock.Grant` whose `lost` is an `asyncio.Event`."""

    __slots__ = ()

    _new_event = asyncio.Event

    @property
    def lost(self) -> asyncio.Event:  # type: ignore[override]
        """Set when the lock is lost, though not when it is released."""
        event: asyncio.Event = self._lost_event()
        return event

    def transaction(self) -> Transaction:  # type: ignore[override]
        """As `dlock.Grant.transaction`, for `async with`."""
        return Transaction(grant.fence_of([self], self.check))


class MultiGrant(multilock.MultiGrant):
    """A `dlock.MultiGrant` whose `lost` is an `asyncio.Event`."""

    @property
    def lost(self) -> asyncio.Event:  # type: ignore[override]
        """Set when any of the locks is lost, though not when they are released."""
        event: asyncio.Event = self._group.lost
        return event

    def transaction(self) -> Transaction:  # type: ignore[override]
        """As `dlock.MultiGrant.transaction`, for `async with`."""
        return Transaction(grant.fence_of(self._group.grants, self.check))
