"""A semaphore whose keys take turns. Its permits belong to a handle."""

from __future__ import annotations

from dlock import _checks
from dlock._primitives.acquire import acquire
from dlock._primitives.holdable import OneName
from dlock._primitives.scheduler import Scheduler, check_key, check_priority
from dlock._primitives.semaphore import too_many
from dlock._protocol.text import new_id
from dlock._runtime.base import Steps
from dlock._session.grant import Grant
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.wait import Wait


def new(scheduler: Scheduler, max_queue: int | None) -> Gate:
    options = scheduler.options
    options.owner, options.not_held = new_id(), too_many
    if max_queue is not None:
        options.room = _checks.integer(max_queue, "max_queue", 0, _checks.MAX_WAITERS)
    return Gate(scheduler)


class Gate(OneName):
    def __init__(self, scheduler: Scheduler, key: str = "", priority: int = 0) -> None:
        super().__init__(scheduler.options)
        self.scheduler = scheduler
        terms = check_key(key).encode(), check_priority(priority)
        self._terms = b',"key":"%b","priority":%d' % terms

    def for_key(self, key: str, priority: int) -> Gate:
        """The same handle, asking for that key."""
        return Gate(self.scheduler, key, priority)

    def acquire(
        self, session: Session, caller: Owner, wait: Wait, count: int = 1
    ) -> Steps[Grant | None]:
        return acquire(session, self.options, caller, wait, terms=self._terms)

    async def locked(self, session: Session) -> bool:
        return await self.scheduler.is_full(session)

    async def queue_length(self, session: Session) -> int:
        return await self.scheduler.waiting(session)
