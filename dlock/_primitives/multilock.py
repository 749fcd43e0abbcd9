"""Several locks as one. All wait for them in the same order, so multilocks cannot deadlock."""

from __future__ import annotations

import contextlib
import hashlib
import itertools
import threading
from collections.abc import Iterable
from typing import Any, Self

from dlock import _checks
from dlock._errors import DlockError, LockLostError, NotOwnerError, UnavailableError
from dlock._primitives.acquire import contend
from dlock._primitives.holdable import Holdable
from dlock._primitives.lock import Lock, writer
from dlock._protocol import calls, replies
from dlock._protocol.options import Defaults, OnLost, Terms
from dlock._protocol.text import escape
from dlock._session import holds
from dlock._session.grant import Grant
from dlock._session.owners import Owner
from dlock._session.release import Release
from dlock._session.session import Session, StillTooSoon
from dlock._session.table import Row
from dlock._session.transaction import Transaction
from dlock._session.wait import Wait
from dlock._state.entry import Entry
from dlock._transport.errors import is_outage
from dlock._transport.request import Call

MOST_AT_ONCE = 1000  # names that are tried in one round trip
NAMES_PER_SECOND = 5000  # of its lease: one client could not renew many more in time


class MultiGrant:
    """One stay in a multilock. It is lost as soon as any of its locks is."""

    def __init__(self, grants: list[Grant]) -> None:
        self._grants = grants
        self._lost: Any = grants[0]._new_event()
        self._callbacks: dict[OnLost, None] = {}
        self._holds: list[None] = []  # a count that threads can share

    @property
    def tokens(self) -> dict[str, int]:
        """The fencing token of each name."""
        return {grant.name: grant.token for grant in self._grants}

    @property
    def valid(self) -> bool:
        """Whether every lock is still held, by the local clock. No I/O."""
        return bool(self._holds) and all(grant.valid for grant in self._grants)

    @property
    def remaining(self) -> float:
        """Seconds for which the grant stays valid without another renewal."""
        return min(grant.remaining for grant in self._grants) if self._holds else 0.0

    @property
    def lost(self) -> threading.Event:
        """Set when any of the locks is lost, though not when they are released."""
        event: threading.Event = self._lost
        return event

    def check(self) -> None:
        """Raises `LockLostError` unless every lock is still held."""
        for grant in self._grants:
            grant.check()
        if not self._holds:
            raise LockLostError("the multilock was released", self._grants[0].name)

    def transaction(self) -> Transaction:
        """As `Grant.transaction`, but Redis has to have every one of the locks."""
        return Transaction(self._grants, self.check)

    def _is_valid(self) -> bool:
        return self.valid

    def _is_owed(self) -> bool:
        return bool(self._holds)

    def _tell_loss(self) -> None:
        self._lost.set()
        for callback in list(self._callbacks):
            if self._callbacks.pop(callback, False) is None:
                self._grants[0]._table.runtime.call_back(callback, self)

    def __repr__(self) -> str:
        return f"<MultiGrant {self.tokens} {'valid' if self.valid else 'ended'}>"


class MultiLock(Holdable):
    def __init__(
        self, defaults: Defaults, names: Iterable[str], terms: Terms, grant_type: type[MultiGrant]
    ) -> None:
        if isinstance(names, str | bytes):
            raise TypeError("names must be a collection of names, not a single one")
        self.names = tuple(sorted({_checks.text(name, "name") for name in names}))
        if not self.names:
            raise ValueError("names must not be empty")
        _checks.callback(terms.on_lost, "on_lost")
        self._grant_type, self._on_lost, each = (
            grant_type,
            terms.on_lost,
            terms._replace(on_lost=None),
        )
        self.locks = [writer(defaults, name, each) for name in self.names]
        self.options = self.locks[0].options
        if len(self.names) > max(MOST_AT_ONCE, NAMES_PER_SECOND * self.options.lease):
            least = len(self.names) / NAMES_PER_SECOND
            raise ValueError(f"{len(self.names):,} names need a lease of {least:g} seconds or more")
        # By which a lock's Grant knows this multilock's, through any handle
        self.id = hashlib.sha256(" ".join(map(escape, self.names)).encode()).digest()

    async def acquire(
        self, session: Session, caller: Owner, wait: Wait, count: int = 1
    ) -> MultiGrant | None:
        too_slow = False
        while True:
            grants, undo = list[Grant](), None
            try:
                await self._take(session, caller, wait, grants)
                if len(grants) == len(self.locks) and all(grant.valid for grant in grants):
                    return self._join(grants)
                # Busy, or one was lost while it took another.
                undo = self._undo(session, caller, grants)
                with contextlib.suppress(LockLostError, NotOwnerError):
                    await undo.begin().send()
            except BaseException as error:
                wait.failed = True
                sending = undo is None and not isinstance(error, UnavailableError | GeneratorExit)
                undo = (undo or self._undo(session, caller, grants)).begin()
                if sending:
                    with contextlib.suppress(DlockError):
                        await undo.send()
                undo.cut_short()
                raise
            if len(grants) == len(self.locks) and not any(g._entry.queued for g in grants):
                if too_slow or wait.is_over():
                    raise session.unavailable(self.options, "the names take longer than the lease")
                too_slow = True
            elif wait.is_over():
                return None

    def _undo(self, session: Session, caller: Owner, grants: list[Grant]) -> MultiRelease:
        taken = zip(self.locks, grants, strict=False)
        parts = [lock.release(session, caller, grant=grant) for lock, grant in taken]
        return MultiRelease(session, self, parts)

    async def _take(self, session: Session, caller: Owner, wait: Wait, grants: list[Grant]) -> None:
        """After a busy name only a few are tried together, or the work could be quadratic."""
        at_once, known = MOST_AT_ONCE, session.table.known
        while len(grants) < len(self.locks):
            ahead = self.locks[len(grants) : len(grants) + at_once]
            new = list(itertools.takewhile(lambda one: not known(one.options, caller), ahead))
            if len(new) > 1 and await _try_together(session, caller, wait, new, grants):
                at_once = min(at_once * 2, MOST_AT_ONCE)
            elif grant := await self.locks[len(grants)].acquire(session, caller, wait):
                grants.append(grant)
                at_once = 2
            else:
                return

    def _join(self, grants: list[Grant]) -> MultiGrant:
        group = (grants[0]._groups or {}).get(self.id)
        if not isinstance(group, MultiGrant) or group._grants != grants:
            group = self._grant_type(grants)
            for grant in grants:
                grant._groups = (grant._groups or {}) | {self.id: group}
        if self._on_lost:
            group._callbacks[self._on_lost] = None
        if any(grant._entry.loss for grant in grants):  # just now, before it could be told
            group._tell_loss()
        group._holds += [None]
        return group

    def _owed(self, session: Session, caller: Owner, any_flow: bool = False) -> MultiGrant | None:
        """The grant that the caller has yet to release, lost or not."""
        for lock in self.locks:
            for row in session.table.owed(lock.options, caller, any_flow):
                groups = row.grant._groups if row.grant else None
                if groups and isinstance(group := groups.get(self.id), MultiGrant):
                    return group
        return None

    def release(
        self,
        session: Session,
        caller: Owner,
        count: int = 1,
        grant: Grant | None = None,
        taken: Any = None,
    ) -> MultiRelease:
        group = taken if taken and taken._is_owed() else self._owed(session, caller, any_flow=True)
        if group or self.options.named:
            each = zip(self.locks, group._grants if group else itertools.repeat(None), strict=False)
            parts = [lock.release(session, caller, taken=one) for lock, one in each]
            return MultiRelease(session, self, parts, group)
        refused = MultiRelease(session, self, [])
        refused.refusal = self.options.not_held(self.options.name)
        return refused

    async def extend(self, session: Session, caller: Owner, span: float | None) -> None:
        for lock in self.locks:
            await lock.extend(session, caller, span)

    def grant(self, session: Session, caller: Owner) -> MultiGrant | None:
        group = self._owed(session, caller)
        return group if group and group.valid else None

    def hold_count(self, session: Session, caller: Owner) -> int:
        group = self.grant(session, caller)
        return len(group._holds) if group else 0

    async def locked(self, session: Session) -> bool:
        for lock in self.locks:
            if any((await session.figures(lock.options))[1:]):
                return True
        return False

    async def queue_length(self, session: Session) -> int:
        return sum([await lock.queue_length(session) for lock in self.locks])


async def _try_together(
    session: Session, caller: Owner, wait: Wait, locks: list[Lock], grants: list[Grant]
) -> bool:
    """Tries the locks in one round trip, and returns whether it got them all.

    It keeps only those before the first busy one: to wait while holding a later one can deadlock.
    """
    wait.check()
    table, tries, kept = session.table, list[tuple[Row, Call]](), len(grants)
    rows = [Row(table, lock.options, caller, 1) for lock in locks]
    try:
        for row in rows:
            table.open(row, wait)
            table.request(row)
            tries.append((row, calls.acquire(row)))
        await session.pipeline(rows[0].options, [call for _, call in tries], wait)
        if failed := next((one for one in tries if is_outage(one[1].outcome)), None):
            # One is retried, so that an outage is raised in time. The others will be tried anew.
            with contextlib.suppress(StillTooSoon):
                await session.call(failed[0].options, failed[1], wait)
        for row, call in tries:
            granted = isinstance(call.outcome, bytes) and calls.GRANTS in call.outcome
            if not granted or not (grant := await contend(session, row, wait, sent=call)):
                break
            grants.append(grant)
        rest = tries[len(grants) - kept :]
        await _give_back(session, rest, wait)
    except BaseException:
        for row in rows[len(grants) - kept :]:
            table.apply(row, Entry.release, row.holds, session.now())
            table.apply(row, Entry.release_failed, session.now())
        raise
    return not rest


async def _give_back(session: Session, tries: list[tuple[Row, Call]], wait: Wait) -> None:
    """Releases the tries that were granted. Those that got no reply are left to the background."""
    table, granted = session.table, []
    for row, call in tries:
        reply = replies.read(call, row.options.name)
        if row.is_waiting and not isinstance(reply, replies.Reply):
            table.apply(row, Entry.request_over, call.unanswered)
        elif row.is_waiting and isinstance(reply, replies.Reply):
            table.answered(row, reply, call.unanswered)
        granted += [row] if row.stamp else []
        table.apply(row, Entry.release, row.holds, session.now())
    await holds.withdraw_all(session, granted, wait)


class MultiRelease:
    """Every lock is released, even if some fail; the first failure is raised."""

    refusal: NotOwnerError | None = None

    def __init__(
        self,
        session: Session,
        multilock: MultiLock,
        parts: list[Release],
        group: MultiGrant | None = None,
    ) -> None:
        self._session, self._multilock, self._group = session, multilock, group
        self._depth = len(group._holds) if group else 0
        self._parts = parts[::-1]

    def begin(self) -> Self:
        for part in self._parts:
            part.begin()
        if group := self._group:
            del group._holds[self._depth - 1 : self._depth]
            # It stays attached to the locks that go now: Redis may yet say that one was lost.
            for grant in () if group._holds else group._grants:
                if grant._groups and grant._entry.is_owed:
                    grant._groups.pop(self._multilock.id, None)
        return self

    def cut_short(self) -> None:
        for part in self._parts:
            part.cut_short()

    async def send(self) -> None:
        failure: DlockError | None = self.refusal
        try:
            if batch := [call for part in self._parts if (call := part.pipelined())]:
                await self._session.pipeline(self._multilock.options, batch, None)
            for part in self._parts:
                try:
                    await part.send()
                except UnavailableError:
                    raise  # the background sees to the rest, without the caller waiting for each
                except DlockError as error:
                    failure = failure or error
        except BaseException:
            self.cut_short()
            raise
        if failure:
            raise failure
