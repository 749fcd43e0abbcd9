"""What a holder can do with a grant, short of releasing it."""

from __future__ import annotations

import functools
from collections.abc import Callable

from dlock._checks import MAX_COUNT
from dlock._errors import ConflictError, DlockError
from dlock._protocol import calls
from dlock._protocol.options import OnLost
from dlock._session.grant import Grant, add_callback, lost_error
from dlock._session.table import SessionEntry, entry_of
from dlock._session.wait import ANSWER_TIME, Wait
from dlock._state.entry import HELD, Entry, Loss, Renewal
from dlock._transport.request import Call


async def update(
    entry: SessionEntry, lease: float, wait: Wait | None = None, retry_until: float | None = None
) -> None:
    """Tells Redis a hold's count, and renews the hold for `lease`, which may be 0."""
    table, session, options = entry.table, entry.table.session, entry.options
    with table.mutex:
        if entry.state is not HELD:
            return
        renewal = Renewal(HELD, entry.stamp, lease)
        call = calls.update(options, session.id, (calls.keep(entry, lease),))
    call.confirm = calls.GRANTS if lease else None
    now = session.now()
    # Retrying is pointless once the hold has run out.
    retry_until = retry_until or session.last_try_at(options, wait, now)
    retry_until = min(retry_until, max(entry.deadline, now + ANSWER_TIME))
    try:
        await session.pipeline(options, (call,), wait)
        reply = await session.call(options, call, wait, retry_until)
    except ConflictError:
        table.apply(entry, Entry.lose, Loss.OVERWRITTEN)
        return
    except BaseException as error:
        entry.recheck()
        if isinstance(error, DlockError) and not table.is_valid(entry):
            raise lost_error(entry) from error
        raise
    table.apply(entry, Entry.on_renewal, renewal, reply.statuses[0], reply.sent, session.now())
    await session.finish_serving(options, reply)


async def extend(grant: Grant, span: float | None) -> None:
    """Makes the grant last for `span` from now, or for one lease."""
    entry = entry_of(grant)
    if grant.valid:
        await update(entry, span or entry.options.lease)
    if entry.loss:
        raise lost_error(entry)


async def reenter(grant: Grant, wait: Wait, on_lost: OnLost | None) -> None:
    """Adds a hold to the grant, and starts its lease afresh. If this raises, none was added."""
    entry = entry_of(grant)
    table, options, added = entry.table, entry.options, False
    try:
        with table.mutex:
            table.session.require_open(options)
            if entry.count >= MAX_COUNT:
                name = options.name
                raise OverflowError(f"{name!r} cannot be held more than {MAX_COUNT:,} times")
            if table.is_valid(entry):
                entry.reenter()
                added = True
        await update(entry, options.lease, wait)
        grant.check()
        if on_lost:
            add_callback(grant, on_lost)
    except BaseException:
        if added:
            table.apply(entry, Entry.release, 1, table.now())
        raise


async def keep_at_least(grant: Grant, span: float) -> None:
    """Has Redis keep a hold for `span` from now, even if it is released or this process dies."""
    entry = entry_of(grant)
    until = entry.table.now() + span
    if entry.deadline < until:
        await update(entry, span)
    grant.check()
    entry.table.apply(entry, Entry.keep_until, until)


def add_pending(entry: SessionEntry, request: Callable[[], Call]) -> None:
    """Books a request under a hold. Even if `send_pending` never runs, it precedes the release."""
    with entry.table.mutex:
        if not entry.table.is_valid(entry):
            raise lost_error(entry)
        entry.add_pending(request)


async def send_pending(entry: SessionEntry, retry_until: float | None = None) -> None:
    while pending := entry.pending:
        reply = await entry.table.session.call(entry.options, pending[0](), None, retry_until)
        status = reply.statuses[0]
        entry.table.apply(entry, Entry.on_pending_reply, pending[0], status, reply.unfinished)
    if entry.loss:
        raise lost_error(entry)


def suspend(entries: list[SessionEntry], successor: SessionEntry) -> None:
    """The holds stop being valid. The successor gets their counts, and the last one's grant."""
    table, last = successor.table, entries[-1]
    with table.mutex:
        for entry in entries:
            if not table.is_valid(entry):
                raise lost_error(entry)
        _move_grant(last, successor, functools.partial(last.suspend, successor))
        for entry in entries:
            table.apply(entry, Entry.suspend, successor)


def resume(entries: list[SessionEntry], successor: SessionEntry) -> None:
    """Undoes `suspend`."""
    table, last = successor.table, entries[-1]
    with table.mutex:
        _move_grant(successor, last, functools.partial(last.resume, successor, table.now()))
        for entry in entries:
            table.apply(entry, Entry.resume, successor, table.now())


def _move_grant(source: SessionEntry, target: SessionEntry, event: Callable[[], None]) -> None:
    """The event moves the count. No call separates it from the rest, so neither can Ctrl-C."""
    grant = source.grant
    assert grant
    event()
    source.holder, target.holder = target.holder, source.holder
    source.grant, target.grant, grant._entry = None, grant, target
    target.holder.on_change(target)
