"""Grants whose loss can be awaited."""

import asyncio

from dlock._primitives import multilock
from dlock._session import grant


class Grant(grant.Grant):
    """A `dlock.Grant` whose `lost` is an `asyncio.Event`."""

    __slots__ = ()

    _new_event = asyncio.Event

    @property
    def lost(self) -> asyncio.Event:  # type: ignore[override]
        """Set when the lock is lost, though not when it is released."""
        event: asyncio.Event = self._event()
        return event


class MultiGrant(multilock.MultiGrant):
    """A `dlock.MultiGrant` whose `lost` is an `asyncio.Event`."""

    @property
    def lost(self) -> asyncio.Event:  # type: ignore[override]
        """Set when any of the locks is lost, though not when they are released."""
        event: asyncio.Event = self._lost
        return event
