"""What a campaign in a thread and one in a task have in common."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Generic, TypeVar

from dlock._owners.kinds import ReentrantLock
from dlock._owners.ownership import Caller
from dlock._primitives import campaign
from dlock._runtime.base import Steps

GrantT = TypeVar("GrantT")


class BaseCampaign(ABC, Generic[GrantT]):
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

    @property
    @abstractmethod
    def is_running(self) -> bool: ...

    @property
    def state(self) -> campaign.State:
        """One of "leading", "following", "disconnected", "failed" and "stopped". No I/O."""
        return self._campaign.state(self.is_running)

    @property
    def is_stuck(self) -> bool:
        """Whether its term is lost and the function still runs, so that it cannot queue again."""
        return self._campaign.is_stuck

    @property
    def error(self) -> BaseException | None:
        """The function's last error, or whatever else made the campaign fail; None if none."""
        return self._campaign.error

    def _steps(self, caller: Caller, is_cancelled: Callable[[], object]) -> Steps[None]:
        acquire = functools.partial(ReentrantLock(self._campaign.options).acquire, caller)
        return self._campaign.run(caller.session, acquire, is_cancelled)

    def __repr__(self) -> str:
        return f"<Campaign {self._campaign.options.name!r}{' leading' if self.is_leader else ''}>"
