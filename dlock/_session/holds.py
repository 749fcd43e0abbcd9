"""The requests by which a caller changes an entry that it has: to restate it, or to give it up."""

from __future__ import annotations

import contextlib

from dlock._checks import MAX_COUNT
from dlock._errors import ConflictError, DlockError, LockLostError
from dlock._protocol import calls
from dlock._protocol.replies import DONE, GONE
from dlock._session.grant import lost_error
from dlock._session.session import Session
from dlock._session.table import Row
from dlock._session.wait import GRACE, Wait
from dlock._state.entry import HELD, RELEASING, Entry, Renewal
from dlock._transport.errors import is_outage
from dlock._transport.request import Call

# From this round trip on, a lock lies idle for longer while its releaser comes back for it than
# while it is handed to a waiter.
FAR = 0.001
# A waiter that has had its turn passes the lock to one that has waited this many ms. So those who
# are about to starve are served in one run, which costs less than a spell of barging before each.
NEARLY_STARVING = 40


async def restate(session: Session, row: Row, lease: float, wait: Wait | None = None) -> None:
    """Tells Redis a hold's count, and renews it for `lease`."""
    table, options = session.table, row.options
    with table.mutex:
        if row.state is not HELD:
            return
        renewal = Renewal(HELD, row.stamp, lease)
        call = calls.update(options, table.id, (calls.keep(row, lease),))
    call.confirm = calls.GRANTS if lease else None
    # There is nothing to ask about once the hold has run out.
    now = session.now()
    retry_until = min(session.last_try_at(options, wait, now), max(row.deadline, now + GRACE))
    try:
        await session.pipeline(options, (call,), wait)
        reply = await session.call(options, call, wait, retry_until)
    except ConflictError:
        table.apply(row, Entry.lose, "its key has been taken over")
        return
    except BaseException as error:
        row.recheck()
        if isinstance(error, DlockError) and not table.is_valid(row):
            raise lost_error(row) from error
        raise
    table.apply(row, Entry.renewed, renewal, reply.statuses[0], reply.sent, session.now())
    await session.finish_serving(options, reply)


async def keep_at_least(session: Session, row: Row, span: float) -> None:
    """Has Redis keep a hold for `span` from now, even if it is released or this process dies."""
    until = session.now() + span
    if row.deadline < until:
        await restate(session, row, span)
    if not session.table.is_valid(row):
        raise lost_error(row)
    session.table.apply(row, Entry.release_at, until)


async def send_notifies(session: Session, row: Row) -> None:
    """Each stays pending until it is answered."""
    while notifies := row.notifies:
        reply = await session.call(row.options, calls.notify(row, notifies[0]))
        session.table.apply(row, Entry.notified, notifies[0], reply.statuses[0], reply.unfinished)
    if row.loss:
        raise lost_error(row)


def release_call(session: Session, row: Row) -> Call:
    """Makes the caller the sender of an entry's release. Give the result to `send_release`."""
    options, now = row.options, session.now()
    with session.table.mutex:
        row.releasing(now)
    if options.fair or not (row.queued or row.barged):
        return calls.release(row, now)
    if session.router.round_trip(options.key) >= FAR:
        return calls.release(row, now, hand_off=0)
    return calls.release(row, now, NEARLY_STARVING if row.queued else None)


async def send_release(
    session: Session,
    row: Row,
    call: Call | None = None,
    wait: Wait | None = None,
    retry_until: float | None = None,
) -> bytes | None:
    """Tells Redis that an entry is given up. If that fails, the background goes on trying.

    Returns GONE or DONE if Redis had nothing to release, and no earlier copy can be the reason.
    """
    table, options = session.table, row.options
    try:
        call = call or release_call(session, row)
        if row.notifies:
            await send_notifies(session, row)
        reply = await session.call(options, call, wait, retry_until)
    except ConflictError:
        return GONE
    except BaseException:
        table.apply(row, Entry.release_failed, session.now())
        raise
    if reply.unfinished:
        await session.finish_serving(options, reply)
    role = reply.statuses[0].role
    return role if role in (GONE, DONE) and row.releases == 1 and not call.unanswered else None


async def see_off(session: Session, row: Row, wait: Wait) -> None:
    """While Redis has a hold that was given up, its owner's next request would re-enter it."""
    if row.state is RELEASING:
        with contextlib.suppress(LockLostError):
            await send_notifies(session, row)
        await send_release(session, row, wait=wait)
        session.table.apply(row, Entry.end)


async def abandon(session: Session, row: Row, error: BaseException | None = None) -> None:
    """Gives up an entry that its caller will not release."""
    session.table.apply(row, Entry.release, row.holds, session.now())
    await withdraw(session, row, error)


async def withdraw(session: Session, row: Row, error: BaseException | None = None) -> None:
    """Takes an entry out of Redis, now if that is quick. A release that is owed stays owed."""
    table = session.table
    table.apply(row, Entry.give_up, session.now())
    hopeless = isinstance(error, GeneratorExit) or is_outage(error and error.__cause__)
    if row.state is RELEASING and not hopeless:
        with contextlib.suppress(DlockError):
            await send_release(session, row, retry_until=session.now() + GRACE / 2)
            table.apply(row, Entry.end)


async def withdraw_all(session: Session, rows: list[Row], wait: Wait) -> None:
    """Sends the releases of entries that are given up, together, and once."""
    if not rows:
        return
    batch = [release_call(session, row) for row in rows]
    try:
        await session.pipeline(rows[0].options, batch, wait)
    finally:
        for row, call in zip(rows, batch, strict=True):
            if isinstance(call.outcome, bytes):
                session.table.apply(row, Entry.end)
            else:
                session.table.apply(row, Entry.release_failed, session.now())


def finish(session: Session, row: Row) -> None:
    """Has a hold's release finish its job. One that is lost may have stopped half-way."""
    if session.table.is_valid(row):
        session.table.apply(row, Entry.finish)


def notify(session: Session, row: Row, condition: str, waiters: int) -> None:
    """Books a notify on a hold. At the latest it is sent before the hold ends."""
    table = session.table
    with table.mutex:
        if not table.is_valid(row):
            raise lost_error(row)
        row.notify(calls.Notify(table.new_serial(), condition, waiters))


def suspend(session: Session, rows: list[Row], waiter: Row) -> None:
    """The holds end here, and a condition's waiter takes over their count and their Grant."""
    table = session.table
    with table.mutex:
        for row in rows:
            if not table.is_valid(row):
                raise lost_error(row)
        last = rows[-1]
        waiter.grant, waiter.flow, last.flow = last.grant, last.flow, waiter.flow
        if waiter.wait and last.wait:
            waiter.wait.block = last.wait.block
        for row in rows:
            table.apply(row, Entry.suspend, waiter)
        if waiter.grant:
            waiter.grant._entry = waiter


def resume(session: Session, rows: list[Row], waiter: Row) -> None:
    """Undoes `suspend`, after Redis has refused the wait."""
    with session.table.mutex:
        waiter.flow, rows[-1].flow = rows[-1].flow, waiter.flow
        for row in rows:
            session.table.apply(row, Entry.resume, waiter, session.now())
            if row.grant:
                row.grant._entry = row


def reenter(session: Session, row: Row, undo: list[Row]) -> None:
    """Counts one more hold, if the entry is valid, and then notes it in `undo`."""
    table = session.table
    with table.mutex:
        table.require_open(row.options)
        if row.count >= MAX_COUNT:
            raise OverflowError(
                f"{row.options.name!r} cannot be held more than {MAX_COUNT:,} times"
            )
        if table.is_valid(row):
            row.reenter()
            undo.append(row)
