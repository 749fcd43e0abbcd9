"""The one loop behind every way to acquire."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Awaitable, Sequence

from dlock._checks import MAX_COUNT
from dlock._core import protocol
from dlock._core.entry import LEAVING, Entry, Grant
from dlock._core.protocol import ASIDE, HOLD, WAIT, Reply
from dlock._core.release import restate, send_notices
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._core.wait import GRACE, Wait
from dlock._errors import DeadlockError, DlockError, LockLostError
from dlock._net.call import Call
from dlock._net.errors import is_outage, is_transient
from dlock._runtime import Caller
from dlock._telemetry import Switch


async def acquire(
    session: Session, spec: Spec, caller: Caller, wait: Wait, count: int = 1
) -> Grant | None:
    """None means that the name stayed busy."""
    wait.check()
    ledger, owner = session.ledger, spec.owner or caller.id
    if spec.kind != "semaphore":
        same = ledger.known(spec, owner)
        other = ledger.known(spec, owner, "exclusive" if spec.reads else "shared")
        if (same or other) and (grant := await _build_on(session, spec, same, other, wait)):
            return grant
    entry = Entry(ledger, spec, caller, count)
    try:
        session.ledger.open(entry)
        return await contend(session, entry, wait)
    except BaseException as error:
        entry.state = LEAVING  # first, and not in a call: a second Ctrl-C cannot come before it
        await abandon(session, entry, error)
        raise


async def _build_on(
    session: Session, spec: Spec, same: Sequence[Entry], other: Sequence[Entry], wait: Wait
) -> Grant | None:
    """Deals with what the owner has on this name already, in the `same` mode and in the `other`."""
    for old in (*same, *other):
        await _see_off(session, old, wait)
    for old in reversed(same):
        if old.is_owed() and (grant := await _reenter(session, spec, old, wait)):
            return grant
    if not spec.reads and any(read.is_valid() for read in other):
        raise DeadlockError(protocol.UPGRADE, spec.name)
    return None


async def _see_off(session: Session, old: Entry, wait: Wait) -> None:
    """While Redis has a hold that was given up, its owner's next request would re-enter it."""
    if old.state is LEAVING:
        old.left = True
        with contextlib.suppress(LockLostError):
            await send_notices(session, old)
        await session.call(old.spec, protocol.release(old), wait)
        session.ledger.end(old)


async def _reenter(session: Session, spec: Spec, entry: Entry, wait: Wait) -> Grant | None:
    """None if a named owner turns out to hold no more, and so has to acquire afresh."""
    ledger, counted = session.ledger, False
    try:
        with ledger.mutex:
            ledger.require_open(spec)
            if entry.count >= MAX_COUNT:
                raise OverflowError(f"{spec.name!r} cannot be held more than {MAX_COUNT:,} times")
            if ledger.check(entry):
                entry.count, entry.seq, counted = entry.count + 1, entry.seq + 1, True
        if counted:
            await restate(session, entry, entry.spec.lease, wait)
        if entry.grant and entry.is_valid():
            entry.grant._on_lost(spec.on_lost)
            return entry.grant
        raise entry.lost_error()
    except BaseException as error:
        if counted:
            ledger.give_back(entry, 1)
        if isinstance(error, LockLostError) and spec.named and not ledger.holds(spec, entry.owner):
            return None
        raise


def contend(
    session: Session, entry: Entry, wait: Wait, willing: bool = False
) -> Awaitable[Grant | None]:
    """`willing` makes it join the queue at once; the caller has then subscribed already."""
    steps, spec = _contend(session, entry, wait, willing), entry.spec
    return (
        Switch.recorder.wait(spec.name, spec.kind, spec.mode, steps) if Switch.recorder else steps
    )


async def _contend(session: Session, entry: Entry, wait: Wait, willing: bool) -> Grant | None:
    ledger, spec = session.ledger, entry.spec
    # One who joins the queue before it listens could be passed over, so it only tries at first.
    if not willing and session.subscriber.is_ready(session.channel(spec)) and not wait.is_over():
        willing = True
        session.listen(entry)
    late_until = math.inf
    while True:
        entry.seq += 1
        reply = await ask(session, entry, protocol.acquire(entry, willing, wait.wants_place), wait)
        report, grant = ledger.answered(entry, reply)
        if grant:
            if reply.unfinished:
                await session.finish_serving(spec, reply)
            return grant
        if report.role == HOLD:
            late_until = min(late_until, session.give_up_at(spec, wait, session.now()))
            if session.now() >= late_until:
                raise session.unavailable(spec, "its replies take longer than the lease")
        elif report.role in (WAIT, ASIDE):
            late_until = math.inf
            await wait.queued(reply.answer)
            del reply, report  # there may be a hundred thousand of these frames
            if grant := await park(session, entry, wait):
                return grant
            willing = not wait.is_over()
        elif not wait.is_over():
            willing = await subscribe(session, entry, wait)
        elif reply.look > 0 or session.now() >= wait.deadline + GRACE / 2:
            # With look at 0 Redis is still clearing out the dead, who must not make it "busy".
            if entry.doubts:
                ledger.leave(entry)
            else:
                ledger.end(entry)
            await session.finish_serving(spec, reply)
            return None


async def ask(session: Session, entry: Entry, call: Call, wait: Wait) -> Reply:
    """Sends a request that can create the entry, and counts the copies that may still do so."""
    entry.heard, entry.stamp = None, b""  # until the reply, nothing else may speak for it
    session.ledger.require_open(entry.spec)
    entry.doubts += 1
    try:
        reply = await session.call(entry.spec, call, wait)
    except DlockError:
        entry.doubts += call.doubts - 1
        raise
    entry.doubts += call.doubts - 1
    return reply


async def park(session: Session, entry: Entry, wait: Wait) -> Grant | None:
    """Waits for news or the timeout. Returns the grant if the lock was handed over."""
    entry.parker = wait.parker
    while not entry.heard and not wait.is_over():
        await wait.park(wait.deadline, entry.park)
    wait.check()
    # Otherwise it asks again: to have replicas confirm the grant, or because a hold that is not
    # renewed has to start with a whole lease, not with the rest of a waiter's.
    if entry.heard and entry.spec.renew and not session.link.confirms:
        return session.ledger.claim(entry, entry.heard)
    return None


async def subscribe(session: Session, entry: Entry, wait: Wait, patient: bool = False) -> bool:
    """Waits until the entry can be told things. False if the timeout comes first."""
    if not session.link.atlas.known:  # the channel depends on the kind of deployment
        await session.call(entry.spec, protocol.update(entry.spec, session.ledger.id), wait)
    entry.parker = wait.parker
    subscription = session.listen(entry)
    give_up = session.give_up_at(entry.spec, wait, session.now())
    until = give_up if patient else min(wait.deadline, give_up)
    while not subscription.ready and (patient or not wait.is_over()):
        session.ledger.require_open(entry.spec)
        error = subscription.error
        if (error and not is_transient(error)) or session.now() >= give_up:
            raise session.unavailable(entry.spec, error or "it confirms no subscription") from error
        await wait.park(until)
    return not wait.is_over()


async def abandon(session: Session, entry: Entry, error: BaseException | None = None) -> None:
    """Takes the entry out of Redis now if that is quick. If not, the keeper goes on trying."""
    ledger = session.ledger
    ledger.leave(entry)
    if not entry.ticket and not entry.doubts:
        ledger.end(entry)
    elif not isinstance(error, GeneratorExit) and not is_outage(error and error.__cause__):
        with contextlib.suppress(DlockError):
            call = protocol.release(entry)
            reply = await session.call(entry.spec, call, give_up=session.now() + GRACE / 2)
            ledger.end(entry)
            await session.finish_serving(entry.spec, reply)
