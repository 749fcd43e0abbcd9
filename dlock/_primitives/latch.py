"""The latch. A grant only tells a waiter that it may go on."""

from __future__ import annotations

from typing import Any

from dlock import _checks
from dlock._checks import Duration
from dlock._primitives.acquire import contend, pass_through
from dlock._protocol.options import Defaults, Options
from dlock._protocol.text import ms
from dlock._session.session import Session
from dlock._session.table import Holder
from dlock._session.wait import Interrupt, Wait

MAX_TTL = 365 * 86400


def options(defaults: Defaults, name: str, count: int, ttl: Duration) -> Options:
    limit, span = _checks.integer(count, "count", 0), _checks.lease(ttl, "ttl", MAX_TTL)
    fields = b',"limit":%d,"ttl":%d' % (limit, ms(span))
    return defaults.options(
        name, "latch", mode="shared", limit=limit, ttl=span, fields=fields, excludes=False
    )


def summary(state: dict[str, Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    return {"count": int(state["count"])} if "count" in state else {}


async def wait(
    session: Session, holder: Holder, latch: Options, timeout: float, interrupt: Interrupt | None
) -> bool:
    waiting = Wait(session.runtime, latch.name, timeout, interrupt)
    grant = await pass_through(
        session, latch, holder, waiting, lambda entry: contend(session, entry, waiting)
    )
    return grant is not None


async def count_down(session: Session, latch: Options) -> int:
    """Returns the count that is left."""
    # A resend that counted twice would open the latch early, so the receipt is kept for longer.
    receipt = max(latch.lease, min(latch.ttl, 60.0))
    return int((await session.once(latch, "latch", receipt, delete=False)).answer)


async def delete(session: Session, latch: Options) -> None:
    await session.once(latch, "latch", latch.lease, delete=True)


async def count(session: Session, latch: Options) -> int:
    return (await session.figures(latch))[1]
