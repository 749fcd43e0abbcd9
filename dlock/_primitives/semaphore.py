"""Leased permits. They belong to a handle, and not to a thread or task."""

from __future__ import annotations

from typing import Any

from dlock import _checks
from dlock._errors import TooManyReleases
from dlock._primitives.acquire import acquire
from dlock._primitives.holdable import OneName
from dlock._protocol.options import Defaults, Terms
from dlock._protocol.text import new_id
from dlock._runtime.base import Steps
from dlock._session.grant import Grant
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.wait import Wait


def too_many(name: str) -> TooManyReleases:
    return TooManyReleases("that many permits are not held", name)


def summary(state: dict[str, Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    limits = [entry["limit"] for entry in entries if "limit" in entry]
    return {"permits": int(max(limits))} if limits else {}


class Semaphore(OneName):
    def __init__(
        self, defaults: Defaults, name: str, terms: Terms, permits: int, max_queue: int | None
    ) -> None:
        limit = _checks.integer(permits, "permits")
        fields = b',"limit":%d,"ttl":0' % limit
        options = defaults.options(
            name, "semaphore", terms, mode="shared", limit=limit, fields=fields, not_held=too_many
        )
        options.owner = options.owner or new_id()
        if max_queue is not None:
            options.room = _checks.integer(max_queue, "max_queue", 0, _checks.MAX_WAITERS)
        super().__init__(options)

    def check_permits(self, permits: int) -> int:
        return _checks.integer(permits, "permits", most=self.options.limit)

    def acquire(
        self, session: Session, caller: Owner, wait: Wait, count: int = 1
    ) -> Steps[Grant | None]:
        return acquire(session, self.options, caller, wait, count)

    async def available(self, session: Session) -> int:
        return max(self.options.limit - (await session.figures(self.options))[1], 0)

    async def locked(self, session: Session) -> bool:
        return not await self.available(session)
