"""A client's entries, and every change in what it believes about them.

Exclusion rests on three rules:

- A deadline is counted from before the request that earned it was sent.
- A deadline and a grant count together only if they name the same stamp.
- A hold whose deadline has been seen to pass stays lost, whatever Redis says afterwards.
"""

from __future__ import annotations

import itertools
import logging
import math
import threading
from collections import deque

from dlock._core import protocol
from dlock._core.entry import HELD, LEAVING, OVER, WAITING, Entry, Grant, Notice, trusted
from dlock._core.looks import Looks
from dlock._core.protocol import ASIDE, DONE, GONE, HOLD, WAIT, Reply, Report
from dlock._core.spec import Spec
from dlock._core.timetable import Timetable
from dlock._errors import ClientClosed
from dlock._runtime import Runtime, log, new_id
from dlock._telemetry import Switch

SETTLED = 0.1  # age at which a hold starts to listen for news; shorter ones never need to
REMEMBERED = 1024  # lost holds that are kept for their owners to release

CLOSED = "the client was closed"
HANDED_OVER = "another client released it for its owner"
MISSING = "Redis no longer has it; it was broken, or Redis lost its data"


class Ledger:
    def __init__(self, runtime: Runtime) -> None:
        self.runtime, self.now = runtime, runtime.now
        self.mutex = threading.RLock()
        self.timetable = Timetable(runtime, self.mutex)
        self.looks = Looks(self.timetable)
        self.id = new_id()
        self.entries: dict[bytes, Entry] = {}
        self.closed = False
        self._holds: dict[tuple[bytes, str, bytes], dict[Entry, None]] = {}
        self._lost: deque[Entry] = deque()
        self._numbers = itertools.count(1)

    def new_id(self) -> bytes:
        return b"%b.%d" % (self.id, next(self._numbers))

    def new_serial(self) -> int:
        return next(self._numbers)

    def holds(self, spec: Spec, owner: bytes, mode: str | None = None) -> list[Entry]:
        """What the owner has yet to release, oldest first, lost or not."""
        return [entry for entry in self.known(spec, owner, mode) if entry.is_owed()]

    def known(self, spec: Spec, owner: bytes, mode: str | None = None) -> tuple[Entry, ...]:
        """The owner's holds, and also those whose release Redis may not have heard of yet."""
        return tuple(self._holds.get((spec.key, mode or spec.mode, owner), ()))

    def require_open(self, spec: Spec) -> None:
        if self.closed:
            raise ClientClosed(CLOSED, spec.name)

    def open(self, entry: Entry) -> None:
        with self.mutex:
            self.require_open(entry.spec)
            self.timetable.add(entry, entry.opened + min(SETTLED, entry.spec.lease / 3))
            self.entries[entry.id] = entry

    def answered(self, entry: Entry, reply: Reply) -> tuple[Report, Grant | None]:
        """Takes in the reply to a waiter's own request, which alone may change its stamp."""
        report, lease = reply.reports[0], entry.spec.lease
        with self.mutex:
            self.require_open(entry.spec)
            if report.role in (GONE, DONE):
                entry.stamp = b""
                if report.role == DONE:  # granted, and released by another client before we knew
                    del self.entries[entry.id]
                    entry.id = self.new_id()
                    self.entries[entry.id] = entry
                return report, None
            entry.stamp, entry.ticket = report.stamp, report.ticket
            entry.result = entry.result or int(report.result)
            entry.deadline = reply.sent + trusted(lease)
            entry.renew_at = reply.sent + (0 if report.role == ASIDE else lease / 3)
            self.timetable.add(entry, entry.renew_at)
            if not reply.nap:
                self.looks.nap_over(entry.spec)
            if report.role == HOLD:
                if reply.nap:
                    self.looks.took_turn(entry.spec, reply.sent, self.now())
                return report, self.claim(entry, report)
            self.looks.book(entry.spec, self.now(), reply.look, entry)
            return report, None

    def claim(self, entry: Entry, report: Report) -> Grant | None:
        """Makes a waiter the holder, if the report is a grant that can still be believed."""
        spec = entry.spec
        with self.mutex:
            self.require_open(spec)
            if report.role != HOLD or report.stamp != entry.stamp or self.now() >= entry.deadline:
                return None
            if entry.heard_its_end():
                return None
            if int(report.token) < int(report.stamp) and self._is_revived(entry):
                return None
            entry.token, entry.taken = int(report.token), int(report.taken)
            entry.result = entry.result or int(report.result)
            entry.grant = grant = entry.grant or Grant(entry)
            grant._on_lost(spec.on_lost)
            self._hold(entry)
            if Switch.recorder and spec.kind not in ("latch", "barrier"):
                record = Switch.recorder.hold(spec.name, spec.kind, spec.mode, entry.token)
                entry.trace = record, self.now()
            if not spec.renew:
                entry.renew_at = math.inf
            return grant

    def _is_revived(self, entry: Entry) -> bool:
        """Whether the hold that Redis let it re-enter is one whose release a failover has lost."""
        place = entry.spec.key, entry.spec.mode, entry.owner
        entry.anew = entry.anew or not (
            entry.spec.named
            or any(
                other is not entry
                and other.state in (WAITING, HELD)
                and (other.spec.key, other.spec.mode, other.owner) == place
                for other in self.entries.values()
            )
        )
        return entry.anew

    def _hold(self, entry: Entry) -> None:
        self._stop_waiting(entry)
        self._list(entry)
        entry.state, entry.spec.lapsed = HELD, None

    def _list(self, entry: Entry) -> None:
        self._holds.setdefault((entry.spec.key, entry.spec.mode, entry.owner), {})[entry] = None

    def suspend(self, holds: list[Entry], sleeper: Entry) -> None:
        """The holds end here, and a condition's waiter takes over their count and their Grant."""
        sleeper.token, sleeper.grant = holds[-1].token, holds[-1].grant
        sleeper.count = sum(hold.holds for hold in holds)
        if sleeper.grant:
            sleeper.grant._entry = sleeper
        for hold in holds:
            self.end(hold)

    def resume(self, holds: list[Entry], sleeper: Entry) -> None:
        """Undoes `suspend`, after Redis has refused the wait."""
        with self.mutex:
            sleeper.count, sleeper.grant = 0, None
            for hold in holds:
                if hold.grant:
                    hold.grant._entry = hold
                self.open(hold)
                self._hold(hold)

    def forfeit(self, sleeper: Entry, reason: str) -> None:
        """A condition's waiter cannot get the lock back, so its owner has lost it."""
        with self.mutex:
            if not sleeper.loss:
                self._hold(sleeper)
                self.lose(sleeper, reason)

    def _stop_waiting(self, entry: Entry) -> None:
        entry.parker = None
        self.looks.excuse(entry)

    def wake(self, entry: Entry, report: Report = protocol.WAKE) -> None:
        if not entry.heard_its_end():  # a grant that was sent earlier can still come later
            entry.heard = report
        if entry.parker:
            entry.parker.unpark()

    def hear(self, message: bytes) -> bool:
        """Delivers a message if it is for a waiter. Any thread may: Ctrl-C can only lose it."""
        entry = self.entries.get(message.partition(b" ")[0])
        with self.mutex:
            if waits := entry is not None and entry.state is WAITING:
                self.deliver(message)
        return waits

    def deliver(self, message: bytes) -> None:
        try:
            report = Report(message)
        except ValueError:
            self.log(logging.DEBUG, "ignored a message that is not dlock's: %r", message[:100])
            return
        entry = self.entries.get(report.id)
        if entry and entry.state is WAITING:
            self.wake(entry, report)
        elif entry and entry.state is HELD:
            self._told(entry, report)

    def _told(self, entry: Entry, report: Report) -> None:
        if report.stamp == entry.stamp:
            entry.taken = max(entry.taken, int(report.taken))
            if report.role == GONE:
                self.lose(entry, "it was broken")
            elif report.role == DONE or entry.holds <= 0:
                self.lose(entry, HANDED_OVER, owed=False)

    def recheck(self, entry: Entry) -> None:
        """Messages may have been lost, so ask Redis."""
        if entry.state is WAITING and not entry.stamp:
            self.wake(entry)
        elif not self.closed:
            self.renew_by(entry, self.now())

    def renew_by(self, entry: Entry, when: float) -> None:
        if entry.state is not OVER:
            entry.renew_at = min(entry.renew_at, when)
            self.timetable.add(entry, when)

    def renewed(self, entry: Entry, report: Report, deadline: float, was_held: bool) -> None:
        """Takes in the report on a wish that was made for the entry's present stamp."""
        alive = report.stamp == entry.stamp and report.role in (HOLD, WAIT, ASIDE)
        if entry.state is WAITING:
            if alive:
                entry.deadline = max(entry.deadline, deadline)
            if not alive or report.role == HOLD:
                self.wake(entry, report)
            elif report.role == ASIDE:
                self.renew_by(entry, self.now())
        elif self.check(entry):
            # A wish from before a hand-off rightly finds a waiter.
            if alive and (report.role == HOLD or not was_held):
                entry.deadline = max(entry.deadline, deadline)
            elif report.role != DONE or report.stamp != entry.stamp:
                self.lose(entry, MISSING)
            if entry.state is HELD:
                self._told(entry, report)

    def notified(self, entry: Entry, notice: Notice, reply: Reply) -> None:
        with self.mutex:
            if reply.reports[0].role != HOLD:
                entry.notices = ()
                self.renewed(entry, reply.reports[0], 0.0, was_held=True)
            elif not reply.unfinished:
                entry.notices = tuple(other for other in entry.notices if other is not notice)

    def check(self, entry: Entry) -> bool:
        """Whether the entry is held. If its deadline has passed, it is lost from now on."""
        with self.mutex:
            if entry.state is HELD and self.now() >= entry.deadline:
                self.lose(entry, "its lease ran out")
            return entry.state is HELD

    def lose(self, entry: Entry, reason: str, owed: bool = True) -> None:
        """Ends a hold against its owner's will. If a release is `owed`, that will raise."""
        with self.mutex:
            if entry.state is not HELD:
                return
            entry.loss = reason
            self.end(entry)
            spec = entry.spec
            if owed:
                spec.lapsed = entry
            if owed and not spec.detached:
                self._lost.append(entry)
                if len(self._lost) > REMEMBERED:
                    self.forget(self._lost.popleft())
            else:
                self.forget(entry)
            self._tell_loss(entry)

    def _tell_loss(self, entry: Entry) -> None:
        if entry.grant:
            entry.grant._tell_loss()
        if entry.loss != CLOSED:
            level = logging.WARNING if entry.spec.renew else logging.DEBUG
            self.log(level, "lost %r (token %d): %s", entry.spec.name, entry.token, entry.loss)

    def log(self, level: int, message: str, *args: object) -> None:
        """A handler may be slow, or want the mutex, so it never runs on the way to a renewal."""
        if log.isEnabledFor(level):
            self.runtime.call_back(log.log, level, message, *args)

    def found_lost(self, entry: Entry) -> None:
        """A release has found nothing to release."""
        with self.mutex:
            entry.loss = MISSING
            self._tell_loss(entry)

    def give_back(self, entry: Entry, holds: int) -> None:
        with self.mutex:
            entry.count -= holds
            entry.seq += 1
            if entry.count <= entry.taken:
                entry.state = LEAVING  # with no call in between, where Ctrl-C could strike
                self.leave(entry)
                if entry.spec.lapsed is entry:
                    entry.spec.lapsed = None

    def forget(self, entry: Entry) -> None:
        """Takes the entry off its owner's list."""
        place = entry.spec.key, entry.spec.mode, entry.owner
        if (entries := self._holds.get(place)) is not None:
            entries.pop(entry, None)
            if not entries:
                del self._holds[place]

    def leave(self, entry: Entry) -> None:
        """Gives the entry up. The keeper tells Redis, unless the caller gets there first."""
        with self.mutex:
            entry.state = LEAVING
            entry.deadline = max(entry.deadline, self.now())
            entry.renew_at = self.now() + SETTLED
            self._stop_waiting(entry)
            if not self.closed:
                if not entry.token:  # Redis may have granted it, unknown to us
                    self._list(entry)
                self.timetable.add(entry, entry.renew_at)
                self.entries[entry.id] = entry

    def end(self, entry: Entry) -> None:
        with self.mutex:
            entry.state, entry.visit_at = OVER, math.inf
            self.entries.pop(entry.id, None)
            if not entry.loss or entry.count <= entry.taken:
                self.forget(entry)
            self._stop_waiting(entry)
            if entry.trace:
                (record, start), entry.trace = entry.trace, None
                loss = None if entry.loss in (CLOSED, HANDED_OVER) else entry.loss
                record(self.now() - start, loss)
            if entry.subscription:
                entry.subscription.unfollow(entry, self.now())
                entry.subscription = None

    def disown(self, reason: str) -> None:
        """Invalidates the grants of a parent process or a closed event loop, and tells nobody."""
        self.mutex = threading.RLock()  # a thread that the fork left behind may have held it
        self.closed = True
        for entry in self.entries.values():
            entry.state, entry.loss = OVER, reason
