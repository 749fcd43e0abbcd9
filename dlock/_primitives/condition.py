"""Waiting on a condition, and notifying it."""

from __future__ import annotations

import asyncio
import contextlib
from collections.abc import Callable
from typing import Any

from dlock import _checks
from dlock._checks import Duration
from dlock._errors import DeadlockError, DlockError, Interrupted
from dlock._primitives.acquire import contend, park, subscribe
from dlock._protocol import calls
from dlock._protocol.options import Options
from dlock._protocol.replies import CANNOT_AWAIT
from dlock._protocol.text import escape
from dlock._runtime.base import Steps, result_of
from dlock._session import holds
from dlock._session.grant import lost_error
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.table import Row
from dlock._session.wait import Interrupt, Wait
from dlock._state.entry import HELD, QUEUED, Entry, trusted

LIST = "condition:"  # and the escaped name: the id of its list in Redis


class Condition:
    def __init__(self, options: Options, name: str) -> None:
        self.options, self.name = options, _checks.text(name, "name")
        self._list = LIST + escape(self.name)

    def _valid_holds(self, session: Session, caller: Owner, any_flow: bool = False) -> list[Row]:
        rows = session.table.owed(self.options, caller, any_flow)
        if not rows:
            raise self.options.not_held(self.options.name)
        for row in rows:
            if not session.table.is_valid(row):
                raise lost_error(row)
        return rows

    def notify(self, session: Session, caller: Owner, n: int) -> Steps[None]:
        """Books the notify at once. What it returns sends it."""
        waiters, row = (
            _checks.integer(n, "n", 0),
            self._valid_holds(session, caller, any_flow=True)[-1],
        )
        holds.notify(session, row, self._list, waiters)
        return holds.send_notifies(session, row)

    def wait(
        self, session: Session, caller: Owner, timeout: Duration | None, interrupt: Interrupt | None
    ) -> Steps[bool]:
        sleep = Wait(session.runtime, self.options.name, _checks.patience(timeout), interrupt)
        return self._wait(session, caller, sleep)

    async def _wait(self, session: Session, caller: Owner, sleep: Wait) -> bool:
        """Returns whether it was notified. However it ends, the lock is held again, or is lost."""
        table, options = session.table, self.options
        rows = self._valid_holds(session, caller)
        if any(
            row.is_owed and row.options.mode == "shared" for row in table.known(options, caller)
        ):
            raise DeadlockError(CANNOT_AWAIT, options.name)
        sleep.check()
        for row in rows:
            await holds.send_notifies(session, row)
        owner = caller if options.owner else rows[-1].caller
        waiter, wait = Row(table, rows[-1].options, owner, 0), Wait(session.runtime, options.name)
        try:
            table.open(waiter, wait)
            await subscribe(session, waiter, wait)
            holds.suspend(session, rows := self._valid_holds(session, caller), waiter)
            notified, stop = await _Sleeper(session, waiter, rows, self._list).run(sleep)
        except BaseException as error:
            wait.failed = True
            if waiter.count:
                reason = f"a wait on a condition could not get it back: {error!r}"
                table.apply(waiter, Entry.lose, reason)
                for row in rows:
                    table.apply(row, Entry.release, row.holds, session.now())
            await holds.withdraw(session, waiter, error)
            raise
        if stop:
            if notified:  # another waiter may be able to use it
                with contextlib.suppress(DlockError):
                    await self.notify(session, caller, 1)
            raise stop
        return notified

    async def wait_for(
        self,
        session: Session,
        caller: Owner,
        predicate: Callable[[], Any],
        timeout: Duration | None,
        interrupt: Interrupt | None,
    ) -> Any:
        sleep = Wait(session.runtime, self.options.name, _checks.patience(timeout), interrupt)
        while not (result := await result_of(predicate())) and not sleep.is_over():
            await self._wait(session, caller, sleep)
        return result

    async def queue_length(self, session: Session) -> int:
        return (await session.figures(self.options, list=self._list))[0]


class _Sleeper:
    """An entry on its way from the holds that it replaces, through a condition, to the lock."""

    def __init__(self, session: Session, waiter: Row, rows: list[Row], condition: str) -> None:
        self._session, self._waiter, self._rows, self._condition = session, waiter, rows, condition
        self._forgotten = False
        self._awake = False

    def _untimed(self) -> Wait:
        return Wait(self._session.runtime, self._waiter.options.name)

    async def run(self, sleep: Wait) -> tuple[bool, BaseException | None]:
        """Returns whether it was notified, and what to raise now that the lock is held again."""
        session, waiter = self._session, self._waiter
        stop: BaseException | None = None
        while waiter.state is not HELD and not waiter.loss:
            try:
                while not self._awake:
                    await self._sleep(sleep)
                if waiter.state is not HELD and not waiter.loss:
                    await contend(session, waiter, self._untimed(), queue=True)
                break
            except (Exception, asyncio.CancelledError, KeyboardInterrupt) as error:
                if isinstance(error, DlockError) and not isinstance(error, Interrupted):
                    if stop:  # a cancellation stays one; the grant tells of the loss
                        raise stop from error
                    raise
                if stop and not isinstance(stop, Interrupted | asyncio.CancelledError):
                    raise  # a second Ctrl-C, or signal, is the way out of waiting for the lock
                stop, sleep = error, Wait(session.runtime, waiter.options.name, 0)
        if stop:
            session.table.apply(waiter, Entry.tick, session.now())  # finishes what it cut short
        # Redis cannot say whether a waiter that it forgot has missed a notify. To wake is safer.
        return self._forgotten or waiter.result == 1, stop

    async def _sleep(self, sleep: Wait) -> None:
        session, waiter, table = self._session, self._waiter, self._session.table
        table.request(waiter)
        call = calls.await_(waiter, self._condition, self._rows)
        try:
            # Not under `sleep`: its timeout is not about how long Redis may take.
            reply = await session.call(waiter.options, call, self._untimed(), creates=waiter)
        except DeadlockError:
            holds.resume(session, self._rows, waiter)
            raise
        table.answered(waiter, reply, call.unanswered)
        if not waiter.stamp:
            self._not_in_redis()
            return
        for row in self._rows:
            table.apply(row, Entry.end)
        if waiter.state is QUEUED:
            await session.finish_serving(waiter.options, reply)
            self._awake = bool(await park(session, waiter, sleep)) or sleep.is_over()
        else:
            self._awake = True

    def _not_in_redis(self) -> None:
        session, waiter = self._session, self._waiter
        # A copy whose reply was lost may have joined the list, but not have expired yet.
        early = session.now() < waiter.opened + trusted(waiter.options.lease)
        if not waiter.ticket and (early or not waiter.unanswered):
            session.table.apply(waiter, Entry.lose, "Redis no longer had it when the wait began")
            raise lost_error(waiter)
        for row in self._rows:
            session.table.apply(row, Entry.release, row.holds, session.now())
        self._forgotten = self._awake = True
