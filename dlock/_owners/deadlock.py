"""Refuses a wait that would block the very thread on which the holder has to go on."""

from __future__ import annotations

import math
from collections.abc import Iterator

from dlock._errors import DeadlockError
from dlock._owners.ownership import Ownership, registries
from dlock._session.session import Session
from dlock._session.table import SessionEntry
from dlock._session.wait import Wait
from dlock._state.entry import HELD

ON_A_LOOP = (
    "it is held on this thread, whose event loop this wait would block; in async code use "
    "dlock.asyncio.Client"
)
IN_A_GREENLET = (
    "another greenlet on this thread holds it, and this wait would block that too; have gevent or "
    "eventlet patch the standard library before any lock is taken"
)


def is_possible(waiter: Ownership) -> bool:
    """Whether other flows may be waiting for their turn on the waiter's thread."""
    flow = waiter.flow
    return flow is not None and (flow.loop is not None or waiter.shares_thread)


def check(entry: SessionEntry, wait: Wait) -> None:
    """Raises if flows that this wait would stop hold so much that the entry can never hold."""
    waiter, options = entry.holder, entry.options
    if not (isinstance(waiter, Ownership) and (flow := waiter.flow)):
        return
    blocked = 0
    for holder in _holders(waiter.caller.session, options.key):
        is_here = holder.caller.thread == waiter.caller.thread and holder.caller.is_alive()
        is_stopped = flow.loop or (holder.flow and holder.flow.greenlet is not flow.greenlet)
        # A hold that is not renewed ends by itself, and anyone may release a named owner's.
        may_end = not holder.entry.options.renew or holder.entry.options.named
        # A wait with a timeout ends by itself. But a caller whose own thread holds the lock through
        # the same client most likely expected to re-enter, and is better told why it cannot.
        expects_reentry = not options.owner and holder.listing_key == waiter.listing_key
        times_out = wait.deadline < math.inf and not expects_reentry
        if is_here and is_stopped and not (may_end or times_out):
            blocked += holder.entry.holds
    if blocked and blocked + entry.count > options.limit:
        raise DeadlockError(ON_A_LOOP if flow.loop else IN_A_GREENLET, options.name)


def _holders(session: Session, key: bytes) -> Iterator[Ownership]:
    """The name's holders in every client of this process that has the same server and database."""
    for reference in registries.valuerefs():
        if (other := reference()) and other.session.server_of(key) == session.server_of(key):
            for (their_key, _), listed in other.by_owner.copy().items():
                yield from (one for one in listed if their_key == key and one.entry.state is HELD)
