"""The one loop behind every way to acquire: ask, and if Redis says to wait, park and ask again."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable

from dlock._errors import DlockError
from dlock._primitives.barging import NonfairEntry
from dlock._protocol import calls
from dlock._protocol.options import Options
from dlock._protocol.replies import HOLD, Reply
from dlock._runtime.base import T
from dlock._session.grant import Grant
from dlock._session.release import give_up
from dlock._session.requests import StillTooSoon
from dlock._session.session import Session
from dlock._session.table import Holder, SessionEntry
from dlock._session.wait import ANSWER_TIME, Wait
from dlock._state.entry import QUEUED, Entry
from dlock._telemetry import Switch
from dlock._transport.errors import is_transient
from dlock._transport.request import Call


def new_entry(
    session: Session, options: Options, holder: Holder, count: int = 1, fields: bytes = b""
) -> SessionEntry:
    entry_type = SessionEntry if options.fair else NonfairEntry
    return entry_type(session.table, options, holder, count, fields)


async def acquire(session: Session, entry: SessionEntry, wait: Wait) -> Grant | None:
    """Waits for a new entry's grant. None means that the name stayed busy.

    Unless it returns a grant, nothing of the entry is left to renew.
    """
    try:
        wait.check()
        session.table.open(entry, wait)
        return await contend(session, entry, wait)
    except BaseException as error:
        wait.failed = True
        await give_up(entry, error)
        raise


async def pass_through(
    session: Session,
    options: Options,
    holder: Holder,
    wait: Wait,
    steps: Callable[[SessionEntry], Awaitable[T]],
) -> T:
    """Runs `steps` with a new entry. Latches and barriers hold nothing, so it is then given up."""
    wait.check()
    entry = new_entry(session, options, holder)
    try:
        session.table.open(entry, wait)
        result = await steps(entry)
        await give_up(entry)
    except BaseException as error:
        wait.failed = True
        await give_up(entry, error)
        raise
    return result


def contend(
    session: Session, entry: SessionEntry, wait: Wait, queue: bool = False, sent: Call | None = None
) -> Awaitable[Grant | None]:
    """With `queue`, the first request joins the queue; the caller has then subscribed already.

    `sent` is the entry's first request, if that has gone out together with others.
    """
    steps = _contend(session, entry, wait, queue, sent)
    if Switch.recorder:
        return Switch.recorder.wait(entry.subject, entry.options.excludes, steps)
    return steps


async def _contend(
    session: Session, entry: SessionEntry, wait: Wait, queue: bool, call: Call | None
) -> Grant | None:
    table, options = session.table, entry.options
    # Redis passes over a waiter that is not subscribed. So without a subscription the first request
    # only tries, which is all that an uncontended lock needs.
    queue = queue or (not call and _listen_if_subscribed(session, entry, wait))
    give_up_at = math.inf  # set while grants keep arriving too late
    while True:
        if call is None:
            table.ask(entry)
            call = calls.acquire(entry, queue, wait.on_queued is not None)
        try:
            reply = await session.call(options, call, wait)
        except DlockError as error:
            table.apply(entry, Entry.count_unanswered, call.unanswered)
            if not isinstance(error, StillTooSoon):
                raise
            await give_up(entry)
            return None
        grant, call = table.on_reply(entry, reply, call.unanswered), None
        if grant:
            if reply.unfinished:
                await session.finish_serving(options, reply)
            return grant
        if entry.state is QUEUED:
            give_up_at = math.inf
            await wait.report_place(reply.answer)
            del reply  # a client may have a hundred thousand of these frames
            if grant := await park(session, entry, wait):
                return grant
            queue = not wait.is_over()  # after the timeout, one last try leaves the queue
        elif reply.statuses[0].role == HOLD:  # the grant came after its deadline, so ask again
            give_up_at = _check_lateness(session, options, wait, give_up_at)
        elif not wait.is_over():
            queue = await _prepare_to_queue(session, entry, wait)
        elif await _end_if_busy(session, entry, wait, reply):
            return None


def _listen_if_subscribed(session: Session, entry: SessionEntry, wait: Wait) -> bool:
    """Has the entry share a subscription that is ready, if it is sure to want to wait."""
    if not session.is_listening(entry.options) or wait.is_over() or entry.holder.refuse_wait:
        return False
    session.listen(entry)
    return True


def _check_lateness(session: Session, options: Options, wait: Wait, until: float) -> float:
    """Replies that keep coming too late count as an outage. Returns when that is to be raised."""
    until = min(until, session.last_try_at(options, wait, session.now()))
    if session.now() >= until:
        raise session.unavailable(options, "its replies take longer than the lease")
    return until


def _prepare_to_queue(session: Session, entry: SessionEntry, wait: Wait) -> Awaitable[bool]:
    if entry.holder.refuse_wait:
        entry.holder.refuse_wait(entry, wait)
    return subscribe(session, entry, wait)


async def _end_if_busy(session: Session, entry: SessionEntry, wait: Wait, reply: Reply) -> bool:
    """After the timeout: ends the entry if the name really is busy, and returns whether it did."""
    # At an expiry of 0 Redis is still removing expired entries, which must not count as holders.
    if reply.expiry == 0 and session.now() < wait.deadline + ANSWER_TIME / 2:
        return False
    session.table.apply(entry, Entry.release_all, session.now())
    await session.finish_serving(entry.options, reply)
    return True


async def park(session: Session, entry: SessionEntry, wait: Wait) -> Grant | None:
    """Waits for a message or the timeout. Returns the grant if the lock was handed over."""
    entry.parker = wait.parker  # before the entry is looked at, so that no unpark is missed
    while entry.state is QUEUED and not entry.message and not wait.is_over():
        await wait.park(wait.deadline, entry.stream)
    wait.check()
    # A message is not always enough. The caller asks again if replicas have to confirm the grant,
    # or if the hold will not be renewed: that has to start with a whole lease, and not with what is
    # left of the waiter's.
    options, subscription = entry.options, entry.subscription
    if options.renew and entry.accepts_messages:
        since = subscription.ready_since if subscription else math.inf
        if session.router.trusts_messages(options.key, options.lease, since):
            return session.table.accept_message(entry)
    return None


async def subscribe(
    session: Session, entry: SessionEntry, wait: Wait, past_timeout: bool = False
) -> bool:
    """Waits until Redis can send the entry messages. Returns whether the wait has time left."""
    options = entry.options
    if not session.router.discovery.known:  # the channel depends on the kind of deployment
        await session.call(options, calls.update(options, session.id), wait)
    entry.parker = wait.parker
    subscription = session.listen(entry)
    retry_until = session.last_try_at(options, wait, session.now())
    until = retry_until if past_timeout else min(wait.deadline, retry_until)
    while not subscription.stream and (past_timeout or not wait.is_over()):
        session.require_open(options)
        error = subscription.error
        if (error and not is_transient(error)) or session.now() >= retry_until:
            raise session.unavailable(options, error or "it confirms no subscription") from error
        await wait.park(until)
    return not wait.is_over()
