"""What a campaign in a thread and one in a task have in common."""

from __future__ import annotations

import functools
from typing import Generic, TypeVar

from dlock._owners.owned import ReentrantLock
from dlock._owners.ownership import Caller
from dlock._primitives import campaign
from dlock._runtime.base import Steps

GrantT = TypeVar("GrantT")


class BaseCampaign(Generic[GrantT]):
    _campaign: campaign.Campaign

    @property
    def is_leader(self) -> bool:
        """Whether it leads now, by the local clock. No I/O."""
        return self.grant is not None

    @property
    def grant(self) -> GrantT | None:
        """The grant of its present term; None while it does not lead."""
        grant: GrantT | None = self._campaign.grant
        return grant

    def _steps(self, caller: Caller) -> Steps[None]:
        lock = ReentrantLock(self._campaign.options)
        return self._campaign.run(caller.session, functools.partial(lock.acquire, caller))

    def __repr__(self) -> str:
        return f"<Campaign {self._campaign.options.name!r}{' leading' if self.is_leader else ''}>"
