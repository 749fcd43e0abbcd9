"""The latch and the barrier. Their waiters are granted nothing but the news that they may go on."""

from __future__ import annotations

from collections.abc import Awaitable, Callable

from dlock._core import protocol
from dlock._core.acquire import abandon, contend, subscribe
from dlock._core.entry import Entry
from dlock._core.protocol import HOLD
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._core.wait import Wait
from dlock._errors import BrokenBarrierError
from dlock._runtime import Caller, outcome

Action = Callable[[], object]


async def _with_entry(
    session: Session, spec: Spec, caller: Caller, steps: Callable[[Entry], Awaitable[int | None]]
) -> int | None:
    entry, failure = Entry(session.ledger, spec, caller, 1), None
    try:
        session.ledger.open(entry)
        return await steps(entry)
    except BaseException as error:
        failure = error
        raise
    finally:
        if failure or entry.grant:
            entry.count = 0  # no release is owed, even if it was lost during an action
            await abandon(session, entry, failure)


async def wait_for_latch(session: Session, spec: Spec, caller: Caller, wait: Wait) -> bool:
    async def steps(entry: Entry) -> int | None:
        return 0 if await contend(session, entry, wait) else None

    wait.check()
    return await _with_entry(session, spec, caller, steps) is not None


async def change_latch(session: Session, spec: Spec, delete: bool = False) -> int:
    """Counts down, unless it is to delete. Returns the count that is left."""
    # A count-down that counted twice would open the latch early, so its receipt is kept for longer.
    receipt = spec.lease if delete else max(spec.lease, min(spec.ttl, 60.0))
    return int((await session.once(spec, "latch", receipt, delete=delete)).answer)


async def arrive(
    session: Session, spec: Spec, caller: Caller, wait: Wait, action: Action | None
) -> int:
    """Returns the caller's index among the parties."""

    async def steps(entry: Entry) -> int | None:
        # An arrival counts even with no time to wait, so it cannot begin as a mere try.
        await subscribe(session, entry, wait, patient=True)
        if not await contend(session, entry, wait, willing=True):
            return None
        if action and entry.result == spec.limit - 1:
            await outcome(action())
            call = protocol.request(spec, "barrier", entry.id, event="acted")
            call.confirm = protocol.GRANTS
            reply = await session.call(spec, call)
            await session.finish_serving(spec, reply)
            return int(reply.reports[0].result) if reply.reports[0].role == HOLD else -1
        return entry.result

    wait.check()
    index = await _with_entry(session, spec, caller, steps)
    if index is None:
        raise BrokenBarrierError("the wait timed out, which broke the barrier", spec.name)
    if index < 0:
        raise BrokenBarrierError(protocol.BROKEN, spec.name)
    return index


async def change_barrier(session: Session, spec: Spec, event: str) -> None:
    await session.once(spec, "barrier", spec.lease, event=event)
