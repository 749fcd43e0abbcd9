"""Waiting on a condition, and notifying it."""

from __future__ import annotations

import asyncio
import contextlib

from dlock._core import protocol
from dlock._core.acquire import abandon, ask, contend, park, subscribe
from dlock._core.entry import HELD, Entry, trusted
from dlock._core.protocol import ASIDE, HOLD, WAIT
from dlock._core.release import not_held, owned, send_notices
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._core.wait import Wait
from dlock._errors import DeadlockError, DlockError, Interrupted
from dlock._runtime import Caller


def _valid_holds(session: Session, spec: Spec, caller: Caller) -> list[Entry]:
    entries = owned(session, spec, caller)
    if not entries:
        raise not_held(spec)
    for entry in entries:
        if not entry.is_valid():
            raise entry.lost_error()
    return entries


def notify(session: Session, spec: Spec, caller: Caller, condition: str, count: int) -> Entry:
    """Books a notify on the caller's hold. At the latest it is sent before the hold ends."""
    with session.ledger.mutex:
        entry = _valid_holds(session, spec, caller)[-1]
        entry.notices = (*entry.notices, (session.ledger.new_serial(), condition, count))
        return entry


async def wait(session: Session, spec: Spec, caller: Caller, condition: str, sleep: Wait) -> bool:
    """Returns whether it was notified. However it ends, the lock is held again, or is lost."""
    ledger = session.ledger
    holds = _valid_holds(session, spec, caller)
    if ledger.holds(spec, holds[0].owner, "shared"):
        raise DeadlockError(protocol.CANNOT_AWAIT, spec.name)
    sleep.check()
    for hold in holds:
        await send_notices(session, hold)
    entry = Entry(ledger, holds[-1].spec, caller, 0)
    try:
        ledger.open(entry)
        await subscribe(session, entry, Wait(session.runtime, spec.name))
        with ledger.mutex:
            holds = _valid_holds(session, spec, caller)
            ledger.suspend(holds, entry)
        notified, stop = await _Sleeper(session, entry, holds, condition).run(sleep)
    except BaseException as error:
        if entry.count:
            ledger.forfeit(entry, f"a wait on a condition could not get it back: {error!r}")
            for hold in holds:
                ledger.leave(hold)
        await abandon(session, entry, error)
        raise
    if stop:
        if notified:  # another waiter may be able to use it
            with contextlib.suppress(DlockError):
                await send_notices(session, notify(session, spec, caller, condition, 1))
        raise stop
    return notified


class _Sleeper:
    """An entry on its way from the holds that it replaces, through a condition, to the lock."""

    def __init__(self, session: Session, entry: Entry, holds: list[Entry], condition: str) -> None:
        self._session, self._entry, self._holds, self._condition = session, entry, holds, condition
        self._forgotten = False
        self._awake = False

    async def run(self, sleep: Wait) -> tuple[bool, BaseException | None]:
        """Returns whether it was notified, and what to raise now that the lock is held again."""
        session, entry = self._session, self._entry
        stop: BaseException | None = None
        while entry.state is not HELD and not entry.loss:
            try:
                if not self._awake:
                    await self._sleep(sleep)
                if entry.state is not HELD and not entry.loss:
                    await contend(session, entry, Wait(session.runtime, entry.spec.name), True)
                break
            except (Interrupted, asyncio.CancelledError, KeyboardInterrupt) as error:
                if isinstance(stop, KeyboardInterrupt):
                    raise  # Ctrl-C twice is the way out of waiting for the lock
                stop, sleep = error, Wait(session.runtime, entry.spec.name, 0)
            except DlockError as error:
                if stop:  # a cancellation stays one; the grant tells of the loss
                    raise stop from error
                raise
        # Redis cannot say whether a waiter that it forgot has missed a notify. To wake is safer.
        return self._forgotten or entry.result == 1, stop

    async def _sleep(self, sleep: Wait) -> None:
        session, entry, ledger = self._session, self._entry, self._session.ledger
        while not self._awake:
            call = protocol.await_(entry, self._condition, self._holds)
            try:
                # Not under `sleep`: its timeout is not about how long Redis may take.
                reply = await ask(session, entry, call, Wait(session.runtime, entry.spec.name))
            except DeadlockError:
                ledger.resume(self._holds, entry)
                raise
            report, _ = ledger.answered(entry, reply)
            if report.role not in (HOLD, WAIT, ASIDE):
                # A copy whose reply was lost may have joined the list, but not have expired yet.
                early = session.now() < entry.opened + trusted(entry.spec.lease)
                if not entry.ticket and (early or not entry.doubts):
                    ledger.forfeit(entry, "Redis no longer had it when the wait began")
                    raise entry.lost_error()
                self._forgotten = self._awake = True
                for hold in self._holds:
                    ledger.leave(hold)
            elif report.role == HOLD:
                self._awake = True
            else:
                await session.finish_serving(entry.spec, reply)
                self._awake = bool(await park(session, entry, sleep)) or sleep.is_over()
