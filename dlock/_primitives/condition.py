"""Waiting on a condition, and notifying it.

A wait exchanges the caller's holds for one new entry, in one step in Redis. That entry stands in
the condition's list until a notify moves it to the lock's queue, and is then granted like any
other, with the count of the holds that it replaced. The caller's `Grant` moves to the new entry.
"""

from __future__ import annotations

import asyncio
import contextlib
import functools

from dlock import _checks
from dlock._errors import DeadlockError, DlockError, Interrupted
from dlock._primitives.acquire import contend, new_entry, park, subscribe
from dlock._protocol import calls
from dlock._protocol.options import Options
from dlock._protocol.text import escape
from dlock._runtime.base import Steps
from dlock._session import holds
from dlock._session.grant import Grant, lost_error
from dlock._session.release import give_up, remove_from_redis
from dlock._session.session import Session
from dlock._session.table import Holder, SessionEntry, entry_of
from dlock._session.wait import Wait
from dlock._state.entry import HELD, QUEUED, Entry, Loss, trusted

LIST = "condition:"  # followed by the escaped name, it is the id of the condition's list in Redis


class Condition:
    def __init__(self, lock: Options, name: str) -> None:
        self.lock, self.name = lock, _checks.text(name, "name")
        self._list = LIST + escape(self.name)

    def notify(self, session: Session, grant: Grant, waiters: int) -> Steps[None]:
        """Books the notify at once, and returns the steps that send it."""
        entry, serial = entry_of(grant), session.new_serial()
        holds.add_pending(
            entry, functools.partial(calls.notify, entry, serial, self._list, waiters)
        )
        return holds.send_pending(entry)

    async def wait(self, session: Session, grants: list[Grant], wait: Wait) -> bool:
        """Returns whether it was notified. However it ends, the lock is held again, or is lost.

        `grants` are all that the owner has of the lock. Only the last of them is left afterwards.
        """
        wait.check()
        table, entries = session.table, [entry_of(grant) for grant in grants]
        for entry in entries:
            await holds.send_pending(entry)
        last, untimed = entries[-1], Wait(session.runtime, self.lock.name)
        waiter = new_entry(session, last.options, Holder(last.owner, last.who), count=0)
        try:
            table.open(waiter, untimed)
            await subscribe(session, waiter, untimed)
            holds.suspend(entries, waiter)
            notified, error = await _Waiter(session, waiter, entries, self._list).run(wait)
        except BaseException as failure:
            untimed.failed = True
            if not waiter.count:  # the holds are as they were
                await give_up(waiter, failure)
                raise
            table.apply(waiter, Entry.lose, Loss.NOT_REGAINED)
            table.apply(waiter, Entry.remove, session.now())
            for entry in entries:
                table.apply(entry, Entry.release_all, session.now())
            await remove_from_redis(waiter, failure)
            raise
        if error:
            if notified:  # this caller will not act on the notify, but another waiter may
                with contextlib.suppress(DlockError):
                    await self.notify(session, grants[-1], 1)
            raise error
        return notified

    async def queue_length(self, session: Session) -> int:
        return (await session.figures(self.lock, list=self._list))[0]


class _Waiter:
    """An entry on its way from the holds that it replaces, through a condition, to the lock."""

    def __init__(
        self, session: Session, entry: SessionEntry, replaced: list[SessionEntry], list_id: str
    ) -> None:
        self._session, self._entry, self._replaced, self._list = session, entry, replaced, list_id
        self._was_dropped = False  # Redis lost the entry, or let it expire, during the wait
        self._wants_lock = False  # the wait for a notify is over

    def _untimed(self) -> Wait:
        return Wait(self._session.runtime, self._entry.options.name)

    async def run(self, wait: Wait) -> tuple[bool, BaseException | None]:
        """Returns whether it was notified, and what to raise now that the lock is held again.

        As with `threading.Condition`, an interruption is raised only once the lock is held.
        """
        session, entry = self._session, self._entry
        interruption: BaseException | None = None
        while entry.state is not HELD and not entry.loss:
            try:
                while not self._wants_lock:
                    await self._await_notify(wait)
                if entry.state is not HELD and not entry.loss:
                    await contend(session, entry, self._untimed(), queue=True)
                break
            except (Exception, asyncio.CancelledError, KeyboardInterrupt) as error:
                if isinstance(error, DlockError) and not isinstance(error, Interrupted):
                    if interruption:  # a cancellation stays one; the grant tells of the loss
                        raise interruption from error
                    raise
                if interruption and not isinstance(
                    interruption, Interrupted | asyncio.CancelledError
                ):
                    raise  # a second Ctrl-C, or signal, is the way out of waiting for the lock
                interruption, wait = error, Wait(session.runtime, entry.options.name, 0)
        if interruption:  # it may have cut a `settle` short
            session.table.apply(entry, Entry.tick, session.now())
        # Redis cannot say whether a waiter that it dropped has missed a notify. To wake is safer.
        return self._was_dropped or entry.result == 1, interruption

    async def _await_notify(self, wait: Wait) -> None:
        session, entry, table = self._session, self._entry, self._session.table
        table.ask(entry)
        call = calls.await_(entry, self._list, self._replaced)
        try:
            # The user's timeout is for the notify, and does not limit how long Redis may take.
            reply = await session.call(entry.options, call, self._untimed())
        except DlockError as error:
            table.apply(entry, Entry.count_unanswered, call.unanswered)
            # The holds go on only if no copy of the request can still arrive and end them.
            if isinstance(error, DeadlockError) and not entry.unanswered:
                holds.resume(self._replaced, entry)
            raise
        table.on_reply(entry, reply, call.unanswered)
        if not entry.stamp:
            self._not_in_redis()
            return
        for replaced in self._replaced:
            table.apply(replaced, Entry.on_gone)
        if entry.state is QUEUED:
            await session.finish_serving(entry.options, reply)
            self._wants_lock = bool(await park(session, entry, wait)) or wait.is_over()
        else:
            self._wants_lock = True

    def _not_in_redis(self) -> None:
        """Either the holds were lost before the wait began, or the waiter was dropped since."""
        session, entry = self._session, self._entry
        # A copy whose reply was lost may have joined the list, but cannot have expired this early.
        early = session.now() < entry.opened + trusted(entry.options.lease)
        if not entry.ticket and (early or not entry.unanswered):
            session.table.apply(entry, Entry.lose, Loss.MISSING_AT_WAIT)
            raise lost_error(entry)
        for replaced in self._replaced:
            session.table.apply(replaced, Entry.release_all, session.now())
        self._was_dropped = self._wants_lock = True
