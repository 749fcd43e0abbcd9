"""Refuses a wait that would stop the very thread on which the holder has to go on."""

from __future__ import annotations

import math
from collections.abc import Iterator

from dlock._errors import DeadlockError
from dlock._session.session import Session, sessions
from dlock._session.table import Row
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


def is_possible(session: Session, row: Row) -> bool:
    """Whether other flows may be waiting for their turn on the caller's thread."""
    if row.flow is None:
        return False
    green = row.flow.greenlet is not None and not session.owners.greenlets_are_threads
    return green or row.flow.loop is not None or row.caller.id != row.caller.home


def check(session: Session, row: Row, wait: Wait) -> None:
    """Call it when the name has turned out busy."""
    flow, options = row.flow, row.options
    if not (flow and options.excludes and is_possible(session, row)):
        return
    held = 0
    for other in _holds(session, options.key):
        here = other.caller.thread == row.caller.thread and other.caller.alive()
        stopped = flow.loop or (other.flow and other.flow.greenlet is not flow.greenlet)
        # Such a hold ends by itself, or may be released by anyone.
        may_end = not other.options.renew or other.options.named
        # A timeout is the usual answer, except where the caller may have expected to re-enter.
        times_out = wait.deadline < math.inf and (options.owner or other.place != row.place)
        if here and stopped and not (may_end or times_out):
            held += other.holds
    if held and held + row.count > options.limit:
        raise DeadlockError(ON_A_LOOP if flow.loop else IN_A_GREENLET, options.name)


def _holds(session: Session, key: bytes) -> Iterator[Row]:
    """Those of every client in this process that has the same server and database."""

    def where(one: Session) -> object:
        return one.table.pid, one.router.locate(key), one.router.channel_suffix

    for ref in sessions.valuerefs():
        if (other := ref()) and where(other) == where(session):
            rows = other.table.rows.copy().values()
            yield from (row for row in rows if row.state is HELD and row.options.key == key)
