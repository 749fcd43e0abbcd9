"""The one loop behind every way to acquire: ask, and if Redis says to wait, park and ask again."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable

from dlock._protocol import calls
from dlock._protocol.options import Options
from dlock._protocol.replies import HOLD
from dlock._runtime.base import T
from dlock._session import deadlock
from dlock._session.grant import Grant
from dlock._session.holds import abandon
from dlock._session.owners import Owner
from dlock._session.session import Session, StillTooSoon
from dlock._session.table import Row
from dlock._session.wait import GRACE, Wait
from dlock._state.entry import QUEUED, Entry
from dlock._telemetry import Switch
from dlock._transport.errors import is_transient
from dlock._transport.request import Call


async def acquire(
    session: Session,
    options: Options,
    caller: Owner,
    wait: Wait,
    count: int = 1,
    terms: bytes = b"",
) -> Grant | None:
    """Makes a new entry and sees it through. None means that the name stayed busy."""
    wait.check()
    row = Row(session.table, options, caller, count, terms)
    try:
        session.table.open(row, wait)
        return await contend(session, row, wait)
    except BaseException as error:
        wait.failed = True
        await abandon(session, row, error)
        raise


async def passing(
    session: Session,
    options: Options,
    caller: Owner,
    wait: Wait,
    steps: Callable[[Row], Awaitable[T]],
) -> T:
    """Runs `steps` with a new entry, and then gives that up: its grant is only leave to go on."""
    wait.check()
    row = Row(session.table, options, caller, 1)
    try:
        session.table.open(row, wait)
        result = await steps(row)
        if row.holds:
            await abandon(session, row)
    except BaseException as error:
        wait.failed = True
        await abandon(session, row, error)
        raise
    return result


def contend(
    session: Session, row: Row, wait: Wait, queue: bool = False, sent: Call | None = None
) -> Awaitable[Grant | None]:
    """With `queue` it joins the queue at once; the caller has then subscribed already.

    `sent` is its first request, if that has gone out with others.
    """
    steps, options = _contend(session, row, wait, queue, sent), row.options
    if Switch.recorder:
        return Switch.recorder.wait(options.name, options.kind, options.mode, steps)
    return steps


async def _contend(
    session: Session, row: Row, wait: Wait, queue: bool, call: Call | None
) -> Grant | None:
    table, options = session.table, row.options
    # One who joins the queue before it listens could be passed over, so it only tries at first.
    if not (queue or call) and session.is_listening(options):
        queue = _join_at_once(session, row, wait)
    late_until = math.inf
    while True:
        if call is None:
            table.request(row)
            call = calls.acquire(row, queue, place=wait.on_queued is not None)
        try:
            reply = await session.call(options, call, wait, creates=row)
        except StillTooSoon:
            await abandon(session, row)
            return None
        grant, call = table.answered(row, reply, call.unanswered), None
        if grant:
            if reply.unfinished:
                await session.finish_serving(options, reply)
            return grant
        if row.state is QUEUED:
            late_until = math.inf
            await wait.queued(reply.answer)
            del reply  # there may be a hundred thousand of these frames
            if grant := await park(session, row, wait):
                return grant
            queue = not wait.is_over()
        elif reply.statuses[0].role == HOLD:  # a grant that came too late to be believed
            late_until = _bear_with_lateness(session, options, wait, late_until)
        elif not wait.is_over():
            deadlock.check(session, row, wait)
            queue = await subscribe(session, row, wait)
        elif reply.expiry > 0 or session.now() >= wait.deadline + GRACE / 2:
            # At 0 Redis is still clearing out the dead, who must not make the name "busy".
            table.apply(row, Entry.release, row.holds, session.now())
            await session.finish_serving(options, reply)
            return None


def _bear_with_lateness(session: Session, options: Options, wait: Wait, until: float) -> float:
    until = min(until, session.last_try_at(options, wait, session.now()))
    if session.now() >= until:
        raise session.unavailable(options, "its replies take longer than the lease")
    return until


def _join_at_once(session: Session, row: Row, wait: Wait) -> bool:
    if wait.is_over() or deadlock.is_possible(session, row):
        return False
    session.listen(row)
    return True


async def park(session: Session, row: Row, wait: Wait) -> Grant | None:
    """Waits for news or the timeout. Returns the grant if the lock was handed over."""
    row.will_park(wait)
    while row.state is QUEUED and not row.news and not wait.is_over():
        await wait.park(wait.deadline, row.stream)
    wait.check()
    # Otherwise it asks again: to have replicas confirm the grant, to be sent its job, or because a
    # hold that is not renewed has to start with a whole lease, not with the rest of a waiter's.
    options, since = row.options, row.subscription.ready_since if row.subscription else math.inf
    suffices = options.renew and not options.has_job
    if suffices and session.router.trusts_messages(options.key, options.lease, since):
        return session.table.claim(row)
    return None


async def subscribe(session: Session, row: Row, wait: Wait, patient: bool = False) -> bool:
    """Waits until the entry can be told things. False if the timeout comes first."""
    options = row.options
    if not session.router.discovery.known:  # the channel depends on the kind of deployment
        await session.call(options, calls.update(options, session.table.id), wait)
    row.will_park(wait)
    subscription = session.listen(row)
    retry_until = session.last_try_at(options, wait, session.now())
    until = retry_until if patient else min(wait.deadline, retry_until)
    while not subscription.stream and (patient or not wait.is_over()):
        session.table.require_open(options)
        error = subscription.error
        if (error and not is_transient(error)) or session.now() >= retry_until:
            raise session.unavailable(options, error or "it confirms no subscription") from error
        await wait.park(until)
    return not wait.is_over()
