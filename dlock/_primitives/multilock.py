"""Several locks as one. All wait for them in the same order, so multilocks cannot deadlock."""

from __future__ import annotations

import contextlib
import itertools
import math
import operator
import threading
from collections.abc import Callable, Iterable
from typing import Any, Protocol

from dlock import _checks
from dlock._errors import DlockError, LockLostError, UnavailableError
from dlock._primitives.acquire import contend, new_entry
from dlock._primitives.lock import queue_length as length_of_one
from dlock._primitives.lock import writer
from dlock._protocol import calls, replies
from dlock._protocol.options import Arguments, Defaults, OnLost, Options
from dlock._runtime.base import Steps
from dlock._session.grant import Grant, add_observer, fence_of, new_event, remove_observer
from dlock._session.release import Release, remove_together
from dlock._session.requests import StillTooSoon
from dlock._session.session import Session
from dlock._session.table import Holder, SessionEntry, entry_of
from dlock._session.transaction import Transaction
from dlock._session.wait import Wait
from dlock._state.entry import UNRELEASED, WAITING, Entry
from dlock._telemetry import Switch
from dlock._transport.errors import is_outage
from dlock._transport.request import Call

MOST_AT_ONCE = 1000  # names that are tried in one round trip
NAMES_PER_SECOND = 5000  # of the lease: one client could not renew many more in time


def options(defaults: Defaults, names: Iterable[str], given: Arguments) -> list[Options]:
    """Those of each lock, in the order of waiting. `on_lost` is left to the `Group`."""
    if isinstance(names, str | bytes):
        raise TypeError("names must be a collection of names, not a single one")
    ordered = sorted({_checks.text(name, "name") for name in names})
    if not ordered:
        raise ValueError("names must not be empty")
    _checks.callback(given.on_lost, "on_lost")
    each = given._replace(on_lost=None)
    locks = [writer(defaults, name, each) for name in ordered]
    if len(locks) > max(MOST_AT_ONCE, NAMES_PER_SECOND * locks[0].lease):
        least = len(locks) / NAMES_PER_SECOND
        raise ValueError(f"{len(locks):,} names need a lease of {least:g} seconds or more")
    return locks


class Group:
    """The grants of a multilock's locks, and how often the multilock is held with them."""

    def __init__(self, grants: list[Grant], grant_type: type[MultiGrant]) -> None:
        self.grants = grants
        self.holds: list[None] = []  # its length is a count that threads can share
        self.lost: Any = new_event(grants[0])
        self.multigrant = grant_type(self)
        self._callbacks: dict[OnLost, None] = {}

    def enter(self, on_lost: OnLost | None) -> None:
        if on_lost:
            self._callbacks[on_lost] = None
        if not self.holds:
            for grant in self.grants:
                add_observer(grant, self._report_loss)
        self.holds += [None]

    def leave(self, holds: int) -> None:
        """Takes the count from `holds` to one less, so a second call after Ctrl-C is harmless."""
        del self.holds[holds - 1 : holds]
        # The locks that are being released stay observed: Redis may yet say that one was lost.
        for grant in () if self.holds else self.grants:
            if entry_of(grant).state in UNRELEASED:
                remove_observer(grant, self._report_loss)

    def _report_loss(self) -> None:
        self.lost.set()
        runtime = entry_of(self.grants[0]).table.session.runtime
        for callback in list(self._callbacks):
            if self._callbacks.pop(callback, False) is None:
                runtime.call_back(callback, self.multigrant)


class MultiGrant:
    """One holder's turn with a multilock. It is lost as soon as any of its locks is."""

    def __init__(self, group: Group) -> None:
        self._group = group

    @property
    def tokens(self) -> dict[str, int]:
        """The fencing token of each name."""
        return {grant.name: grant.token for grant in self._group.grants}

    @property
    def valid(self) -> bool:
        """Whether every lock is still held, by the local clock. No I/O."""
        return bool(self._group.holds) and all(grant.valid for grant in self._group.grants)

    @property
    def remaining(self) -> float:
        """Seconds for which the grant stays valid without another renewal or heartbeat."""
        return min(grant.remaining for grant in self._group.grants) if self._group.holds else 0.0

    @property
    def lost(self) -> threading.Event:
        """Set when any of the locks is lost, though not when they are released."""
        event: threading.Event = self._group.lost
        return event

    def heartbeat(self) -> None:
        """Shows that the work makes progress, so that `max_hold` counts from now. No I/O."""
        for grant in self._group.grants if self.valid else ():
            grant.heartbeat()

    def check(self) -> None:
        """Raises `LockLostError` unless every lock is still held."""
        for grant in self._group.grants:
            grant.check()
        if not self._group.holds:
            raise LockLostError("the multilock was released", self._group.grants[0].name)

    def transaction(self) -> Transaction:
        """As `Grant.transaction`, but Redis has to have every one of the locks."""
        return Transaction(fence_of(self._group.grants, self.check))

    def __repr__(self) -> str:
        return f"<MultiGrant {self.tokens} {'valid' if self.valid else 'ended'}>"


group_of: Callable[[MultiGrant], Group] = operator.attrgetter("_group")


class Acquirer(Protocol):
    """Whoever takes a multilock. Each method is given the index of one of its locks."""

    def is_new(self, index: int) -> bool:
        """Whether the owner has nothing on that name yet, so that a new entry will do."""

    def holder(self, index: int) -> Holder:
        """The holder for such a new entry."""

    def acquire(self, index: int) -> Steps[Grant | None]:
        """Waits for that one lock, or re-enters it."""

    def adopt(self, grants: list[Grant]) -> MultiGrant:
        """All are held. If this raises, they are released again."""


async def acquire(
    session: Session, locks: list[Options], acquirer: Acquirer, wait: Wait
) -> MultiGrant | None:
    """Takes all of the locks, or returns None and keeps none."""
    was_too_slow = False
    while True:
        grants, paused, undo = list[Grant](), list[Grant](), None
        try:
            try:
                await _take_in_order(session, locks, acquirer, wait, grants, paused)
            finally:
                for grant in paused + _limited(grants):  # `max_hold` counts from the last name
                    grant.heartbeat()
            if len(grants) == len(locks) and all(grant.valid for grant in grants):
                return acquirer.adopt(grants)
            # One stayed busy, or was lost during the wait for a later one.
            undo = _release_of(grants)
            with contextlib.suppress(LockLostError):
                await undo.begin().send()
        except BaseException as error:
            wait.failed = True
            may_send = undo is None and not isinstance(error, UnavailableError | GeneratorExit)
            undo = (undo or _release_of(grants)).begin()
            if may_send:
                with contextlib.suppress(DlockError):
                    await undo.send()
            undo.leave_to_renewer()
            raise
        if len(grants) == len(locks) and not any(entry_of(one).had_to_wait for one in grants):
            if was_too_slow or wait.is_over():
                limit = "max_hold" if locks[0].max_hold < locks[0].lease else "the lease"
                raise session.unavailable(locks[0], f"the names take longer than {limit}")
            was_too_slow = True
        elif wait.is_over():
            return None


def _limited(grants: list[Grant]) -> list[Grant]:
    """Those with a `max_hold`, except for re-entries, whose time belongs to the outer hold."""
    entries = ((grant, entry_of(grant)) for grant in grants)
    return [grant for grant, one in entries if one.options.max_hold < math.inf and one.count == 1]


def _release_of(grants: list[Grant]) -> Release:
    return Release([(grant, 1) for grant in reversed(grants)])


async def _take_in_order(
    session: Session,
    locks: list[Options],
    acquirer: Acquirer,
    wait: Wait,
    grants: list[Grant],
    paused: list[Grant],
) -> None:
    """Appends to `grants`, so that the caller knows what to release if this raises.

    Those whose `max_hold` it stops during a wait are also appended to `paused`.
    """
    at_once, seen = MOST_AT_ONCE, 0
    while (first := len(grants)) < len(locks):
        ahead = range(first, min(first + at_once, len(locks)))
        new = list(itertools.takewhile(acquirer.is_new, ahead))
        if len(new) > 1:
            entries = [new_entry(session, locks[index], acquirer.holder(index)) for index in new]
            if await _try_together(session, entries, wait, grants):
                at_once = min(at_once * 2, MOST_AT_ONCE)
                continue
        for earlier in _limited(grants[seen:]):  # the work has not begun, so it cannot hang
            paused.append(earlier)
            entry_of(earlier).table.apply(entry_of(earlier), Entry.stop_max_hold)
        seen = len(grants)
        if not (grant := await acquirer.acquire(len(grants))):
            return
        grants.append(grant)
        at_once = 2  # to try all the rest after each busy name would be quadratic


async def _try_together(
    session: Session, entries: list[SessionEntry], wait: Wait, grants: list[Grant]
) -> bool:
    """Tries the locks in one round trip, and returns whether it got them all.

    It keeps only those before the first busy one: to wait while holding a later one can deadlock.
    """
    table, tries, before = session.table, list[tuple[SessionEntry, Call]](), len(grants)
    try:
        wait.check()
        for entry in entries:
            table.open(entry, wait)
            table.ask(entry)
            tries.append((entry, calls.acquire(entry)))
        await session.pipeline(entries[0].options, [call for _, call in tries], wait)
        if failed := next((one for one in tries if is_outage(one[1].outcome)), None):
            # One is retried, so that an outage is raised in time. The others are tried afresh.
            retry = session.call(failed[0].options, failed[1], wait)
            recorder = Switch.recorder
            with contextlib.suppress(StillTooSoon):
                await (recorder.failure_of(failed[0].subject, retry) if recorder else retry)
        for entry, call in tries:
            granted = isinstance(call.outcome, bytes) and calls.GRANTS in call.outcome
            if not granted or not (grant := await contend(session, entry, wait, sent=call)):
                break
            grants.append(grant)
        unwanted = tries[len(grants) - before :]
        await _give_back(session, unwanted, wait)
    except BaseException:
        for entry in entries[len(grants) - before :]:
            table.apply(entry, Entry.release_all, session.now())
            table.apply(entry, Entry.on_release_failed, session.now())
        raise
    return not unwanted


async def _give_back(session: Session, tries: list[tuple[SessionEntry, Call]], wait: Wait) -> None:
    """Releases the tries that were granted. Those that got no reply are left to the renewer."""
    table, granted = session.table, []
    for entry, call in tries:
        if entry.state in WAITING:
            if isinstance(reply := replies.read(call, entry.options.name), replies.Reply):
                table.on_reply(entry, reply, call.unanswered)
            else:
                table.apply(entry, Entry.count_unanswered, call.unanswered)
        granted += [entry] if entry.stamp else []
        table.apply(entry, Entry.release_all, session.now())
    await remove_together(granted, wait)


async def is_locked(session: Session, locks: list[Options]) -> bool:
    for lock in locks:
        if any((await session.figures(lock))[1:]):
            return True
    return False


async def queue_length(session: Session, locks: list[Options]) -> int:
    return sum([await length_of_one(session, lock) for lock in locks])
