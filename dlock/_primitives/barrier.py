"""The barrier. A grant tells a party its index, or that the barrier is broken."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from dlock import _checks
from dlock._errors import BrokenBarrierError
from dlock._primitives.acquire import contend, pass_through, subscribe
from dlock._protocol import calls
from dlock._protocol.options import Defaults, Options
from dlock._protocol.replies import BROKEN, HOLD
from dlock._runtime.base import result_of
from dlock._session.session import Session
from dlock._session.table import Holder, SessionEntry
from dlock._session.wait import Interrupt, Wait

Action = Callable[[], object]


def options(defaults: Defaults, name: str, parties: int, action: Action | None) -> Options:
    limit = _checks.integer(parties, "parties", most=_checks.MAX_WAITERS)
    _checks.callback(action, "action")
    fields = b',"limit":%d,"ttl":0%b' % (limit, b',"action":true' if action else b"")
    return defaults.options(
        name, "barrier", mode="shared", limit=limit, fields=fields, excludes=False
    )


def summary(state: dict[str, Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    if state.get("broken"):
        return {"broken": True}
    return next(({"parties": int(entry["limit"])} for entry in entries if "limit" in entry), {})


async def arrive(
    session: Session,
    holder: Holder,
    barrier: Options,
    action: Action | None,
    timeout: float,
    interrupt: Interrupt | None,
) -> int:
    """Returns the caller's index among the parties."""
    wait = Wait(session.runtime, barrier.name, timeout, interrupt)

    async def steps(entry: SessionEntry) -> int | None:
        # An arrival counts even with no time to wait, so it cannot begin as a mere try.
        await subscribe(session, entry, wait, past_timeout=True)
        if not await contend(session, entry, wait, queue=True):
            return None
        if action and entry.result == barrier.limit - 1:
            await result_of(action())
            call = calls.request(barrier, "barrier", entry.id, event="acted")
            call.confirm = calls.GRANTS
            reply = await session.call(barrier, call)
            await session.finish_serving(barrier, reply)
            return int(reply.statuses[0].result) if reply.statuses[0].role == HOLD else -1
        return entry.result

    index = await pass_through(session, barrier, holder, wait, steps)
    if index is None:
        raise BrokenBarrierError("the wait timed out, which broke the barrier", barrier.name)
    if index < 0:
        raise BrokenBarrierError(BROKEN, barrier.name)
    return index


async def abort(session: Session, barrier: Options) -> None:
    await session.once(barrier, "barrier", barrier.lease, event="abort")


async def reset(session: Session, barrier: Options) -> None:
    await session.once(barrier, "barrier", barrier.lease, event="reset")


async def n_waiting(session: Session, barrier: Options) -> int:
    waiting, broken = await session.figures(barrier)
    return 0 if broken else waiting


async def is_broken(session: Session, barrier: Options) -> bool:
    return bool((await session.figures(barrier))[1])
