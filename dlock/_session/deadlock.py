"""Refuses a wait that would stop the very thread on which the holder has to go on."""

from __future__ import annotations

from dlock._errors import DeadlockError
from dlock._session.session import Session
from dlock._session.table import Row, tables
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


def check(session: Session, row: Row) -> None:
    """Call it when the name has turned out busy. The holder may be of any client in the process."""
    flow, options = row.flow, row.options
    if not (flow and options.traced and is_possible(session, row)):
        return
    held = 0
    for table in filter(None, (ref() for ref in tables.valuerefs())):
        for other in table.rows.copy().values() if table.pid == session.table.pid else ():
            here = other.caller.thread == row.caller.thread and other.caller.alive()
            if here and other.state is HELD and other.options.key == options.key:
                stopped = flow.loop or (other.flow and other.flow.greenlet is not flow.greenlet)
                # One that is not renewed ends by itself.
                held += other.holds if stopped and other.options.renew else 0
    if held and held + row.count > options.limit:
        raise DeadlockError(ON_A_LOOP if flow.loop else IN_A_GREENLET, options.name)
