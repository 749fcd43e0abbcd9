"""A client's entries. After each event, `settle` does whatever the entry's state asks for."""

from __future__ import annotations

import itertools
import logging
import math
import os
import threading
from collections import OrderedDict
from collections.abc import Awaitable, Callable
from typing import TypeVarTuple

from dlock._errors import ClientClosed
from dlock._protocol.options import Options
from dlock._protocol.replies import DONE, Reply, Status
from dlock._protocol.text import new_id
from dlock._runtime.base import Parker, Runtime, Stream, T, log, reraise_if_foreign
from dlock._session.expiry import ExpiryChecks
from dlock._session.grant import Grant
from dlock._session.owners import Block, Flow, Owner
from dlock._session.timers import Timers
from dlock._session.wait import Wait
from dlock._state.entry import (
    ENDED,
    HELD,
    LOST,
    QUEUED,
    RELEASED_ELSEWHERE,
    RELEASING,
    Entry,
)
from dlock._telemetry import Switch
from dlock._transport.subscriber import Subscription

Ts = TypeVarTuple("Ts")

LISTEN_AFTER = 0.1  # age at which a hold starts to listen for news; shorter ones never need to
REMEMBERED = 1024  # lost holds that are kept for their owners to release

CLOSED = "the client was closed"
INHERITED = "it belongs to the parent process"


def _listen_after(options: Options) -> float:
    return LISTEN_AFTER if options.lease > 3 * LISTEN_AFTER else options.lease / 3


class Row(Entry):
    """An entry, and what the session attaches to it."""

    __slots__ = (
        "caller", "flow", "grant", "listed", "listen_at", "opened", "parker", "since",
        "subscription", "table", "told", "trace", "visit_at", "wait",
    )  # fmt: skip

    def __init__(
        self, table: Table, options: Options, caller: Owner, count: int, terms: bytes = b""
    ) -> None:
        owner = options.owner or caller.id
        Entry.__init__(self, table.new_id(), options, owner, caller.who, count, terms)
        self.table, self.caller = table, caller
        self.flow = Flow(caller) if caller.has_flows else None
        self.opened = table.now()
        self.since = 0.0  # when it was granted
        self.wait: Wait | None = None  # the call that is acquiring it
        self.parker: Parker | None = None
        self.grant: Grant | None = None
        self.subscription: Subscription | None = None
        self.trace: Callable[[float, str | None], None] | None = None
        self.visit_at = self.listen_at = math.inf
        self.listed = False  # under its owner
        self.told = False  # of its loss

    @property
    def stream(self) -> Stream | None:
        """The one on which its news will come."""
        subscription = self.subscription
        return subscription.stream if subscription else None

    @property
    def place(self) -> tuple[bytes, bytes]:
        """Where the table lists it: under its name, and its thread, task or named owner."""
        return self.options.key, self.options.owner or self.caller.home

    @property
    def block(self) -> Block | None:
        """The `with` block that took it, until that ends or is dropped."""
        return self.wait.block() if self.wait and self.wait.block else None

    @property
    def is_wanted(self) -> bool:
        return bool(self.caller.alive() or ((block := self.block) and block.will_end()))

    @property
    def has_caller(self) -> bool:
        """Whether the calling code, for which the table has found it, may re-enter it."""
        block = self.block
        if self.options.owner or (block and block.is_running()):
            return True
        if block and block.is_of_another_job():
            return False
        return self.flow is None or self.flow.has_caller()

    def will_park(self, wait: Wait) -> None:
        """Call it before the entry is last checked, so that no unpark is missed."""
        self.parker = wait.parker

    def recheck(self) -> None:
        self.table.apply(self, Entry.ask_by, self.table.now())


class Table:
    def __init__(
        self, runtime: Runtime, grant_type: type[Grant], numbered: Callable[..., Awaitable[Reply]]
    ) -> None:
        self.runtime, self.now, self._grant_type = runtime, runtime.now, grant_type
        self.numbered = numbered  # the session's, by which a grant's transaction reaches Redis
        self.mutex = threading.RLock()
        self.timers = Timers(runtime, self.mutex)
        self.checks = ExpiryChecks(self.timers)
        self.id = new_id()
        self.closed = False
        self.rows: dict[bytes, Row] = {}  # those that Redis may have
        self.by_owner: dict[tuple[bytes, bytes], list[Row]] = {}
        self._roaming: dict[bytes, dict[Row, None]] = {}  # by key: those of generators and jobs
        self._lost: OrderedDict[Row, None] = OrderedDict()
        self._numbers = itertools.count(1)
        self.pid = os.getpid()

    def new_id(self) -> bytes:
        return b"%b.%d" % (self.id, next(self._numbers))

    def new_serial(self) -> int:
        return next(self._numbers)

    def require_open(self, options: Options) -> None:
        if self.closed:
            raise ClientClosed(CLOSED, options.name)

    def known(self, options: Options, caller: Owner) -> tuple[Row, ...]:
        """The holds of its thread, task or named owner, lost or not, and what that is giving up."""
        rows = tuple(self.by_owner.get((options.key, options.owner or caller.home), ()))
        if self._roaming and not options.owner:
            moved = tuple(self._roaming.get(options.key, ()))
            rows += tuple(r for r in moved if r not in rows and r.block and r.block.is_running())
        for row in rows:
            if row.wait and row.wait.failed:
                self.give_up_if_orphaned(row)
        return rows

    def give_up_if_orphaned(self, row: Row) -> None:
        """A second Ctrl-C can keep a call that has failed from giving up its entry."""
        if row.wait and row.wait.failed and not row.loss:
            with self.mutex:
                self.apply(row, Entry.release, row.holds, self.now())

    def owed(self, options: Options, caller: Owner, any_flow: bool = False) -> list[Row]:
        """What the caller has yet to release, oldest first, lost or not.

        With `any_flow`, a caller that has nothing is given what its thread or pool has: programs
        release in another task, callback or job than the one that acquired.
        """
        known, lapsed = self.known(options, caller), options.lapsed
        rows = [row for row in known if row.is_owed and row.options.mode == options.mode]
        if not rows and lapsed and lapsed.is_owed and self.is_of(lapsed, options, caller):
            rows = [lapsed]
        if any_flow and len(rows) == 1:  # as at most releases, where there is nothing to choose
            return rows
        own = [row for row in rows if row.has_caller]
        return own if own or not any_flow else rows or self._left_in_pool(options, caller)

    def _left_in_pool(self, options: Options, caller: Owner) -> list[Row]:
        rows = tuple(self._roaming.get(options.key, ())) if caller.pool else ()
        return [
            row
            for row in rows
            if row.caller.pool == caller.pool and row.options.mode == options.mode
            if row.is_owed and row.flow and row.flow.is_left_by_job(row.caller.thread)
        ]

    def is_of(self, row: Row, options: Options, caller: Owner) -> bool:
        """Whether `known` would look where the entry is."""
        return row.table is self and row.place == (options.key, options.owner or caller.home)

    def is_valid(self, row: Row) -> bool:
        """Whether it is held. If its deadline has passed, it is lost from now on."""
        if self.pid != os.getpid() and not self.closed:
            self.disown(INHERITED)
        if row.state is HELD and (now := self.now()) >= row.deadline:
            self.apply(row, Entry.tick, now)
        return row.state is HELD

    def open(self, row: Row, wait: Wait) -> None:
        with self.mutex:
            self.require_open(row.options)
            row.wait = wait
            self.timers.add(row, row.opened + _listen_after(row.options))
            self.rows[row.id] = row

    def apply(self, row: Row, event: Callable[[Entry, *Ts], T], *args: *Ts) -> T:
        with self.mutex:
            result = event(row, *args)
            self.settle(row)
            return result

    def request(self, row: Row) -> None:
        with self.mutex:
            self.require_open(row.options)
            row.request()

    def answered(self, row: Row, reply: Reply, unanswered: int) -> Grant | None:
        """Takes in the reply to a waiter's own request. Returns the grant, if it has one now."""
        status, options = reply.statuses[0], row.options
        with self.mutex:
            self.require_open(options)
            now = self.now()
            if status.token != status.stamp:
                self._check_reentry(row, status)
            row.answered(status, reply.sent, now, reply.nap, reply.attachment)
            row.request_over(unanswered)
            if status.role == DONE and row.id in self.rows:
                del self.rows[row.id]
                row.rename(self.new_id())
                self.rows[row.id] = row
            if row.state is QUEUED:
                self.checks.book(options, now, reply.expiry, row)
            if reply.nap and row.state is HELD:
                self.checks.barged(options, reply.sent, now)
            elif self.checks.naps and row.stamp and not reply.nap:
                self.checks.nap_over(options)
            self.settle(row)
            return row.grant if row.state is HELD else None

    def claim(self, row: Row) -> Grant | None:
        with self.mutex:
            self.require_open(row.options)
            if row.news:
                self._check_reentry(row, row.news)
            self.apply(row, Entry.claim, self.now())
            return row.grant if row.state is HELD else None

    def _check_reentry(self, row: Row, status: Status) -> None:
        """With no other entry of the owner's here, it has re-entered a hold that was released."""
        if status.reenters and not row.options.named:
            place = row.options.key, row.options.mode, row.owner
            others = (r for r in self.rows.values() if r.is_waiting or r.state is HELD)
            if not any(
                (other.options.key, other.options.mode, other.owner) == place and other is not row
                for other in others
            ):
                row.start_anew()

    def deliver(self, message: bytes) -> None:
        try:
            status = Status(message)
        except ValueError as error:
            reraise_if_foreign(error)
            self.log(logging.DEBUG, "ignored a message that is not dlock's: %r", message[:100])
            return
        if row := self.rows.get(status.id):
            self.apply(row, Entry.heard, status)

    def settle(self, row: Row) -> None:
        """Does what the entry's state asks for, and has not been done. Hold the mutex."""
        state = row.state
        if row.parker or self.checks.awaited:
            self._settle_waiter(row)
        if row.loss:
            self._settle_loss(row)
        if state is LOST or state is ENDED:
            self._retire(row)
            return
        if state is HELD and not row.since:
            self._begin_hold(row)
        if not row.listed and (state is HELD or state is RELEASING):
            self._list(row)
        if not self.closed:
            self.rows[row.id] = row
            if (due := row.due) < row.visit_at or row.listen_at < row.visit_at:
                self.timers.add(row, min(due, row.listen_at))

    def _settle_waiter(self, row: Row) -> None:
        if row.parker and row.state is not HELD and (row.news or not row.is_waiting):
            row.parker.unpark()
        if not row.is_waiting:
            self.checks.remove(row)
            row.parker = None

    def _begin_hold(self, row: Row) -> None:
        options = row.options
        row.grant = row.grant or self._grant_type(self, row)
        if options.on_lost:
            row.grant._on_lost(options.on_lost)
        if Switch.recorder and options.excludes:
            row.trace = Switch.recorder.hold(options.name, options.kind, options.mode, row.token)
        now = self.now()
        row.listen_at = now + _listen_after(options)
        options.lapsed, row.since = None, now

    def _settle_loss(self, row: Row) -> None:
        options = row.options
        if not row.is_owed:
            self._lost.pop(row, None)
            options.lapsed = None if options.lapsed is row else options.lapsed
        if row.told:
            return
        if row.is_owed:
            options.lapsed = row
        if row.is_owed and not options.detached:
            self._list(row)
            self._lost[row] = None
            if len(self._lost) > REMEMBERED:
                self.settle(self._lost.popitem(last=False)[0])
        if row.grant:
            row.grant._tell_loss()
        row.told = True
        if row.loss != CLOSED and not row.is_claimed:
            level = logging.WARNING if options.renew else logging.DEBUG
            self.log(level, "lost %r (token %d): %s", options.name, row.token, row.loss)

    def _list(self, row: Row) -> None:
        rows = self.by_owner.setdefault(row.place, [])
        if row not in rows:
            rows.append(row)
        if (row.caller.pool or ((block := row.block) and block.yields)) and not row.options.owner:
            self._roaming.setdefault(row.options.key, {})[row] = None
        row.listed = True

    def _retire(self, row: Row) -> None:
        """Redis no longer has it. A lost hold stays under its owner, for a release to find."""
        self.rows.pop(row.id, None)
        if row.listed and row not in self._lost:
            rows = self.by_owner.get(place := row.place, [])
            if row in rows:
                rows.remove(row)
            if not rows:
                self.by_owner.pop(place, None)
            if self._roaming and (moving := self._roaming.get(place[0])):
                moving.pop(row, None)
                if not moving:
                    del self._roaming[place[0]]
            row.listed = False
        if trace := row.trace:
            row.trace, on_purpose = None, row.loss in (CLOSED, RELEASED_ELSEWHERE)
            trace(self.now() - row.since, None if on_purpose else row.loss)
        if row.subscription:
            row.subscription.unfollow(row, self.now())
        row.subscription, row.wait, row.visit_at = None, None, math.inf
        if row.state is ENDED:
            row.grant = None  # it points back here, and a cycle has to wait for the collector
        if row.flow and not row.listed:
            row.flow.end()

    def log(self, level: int, message: str, *args: object) -> None:
        """A handler may be slow, or want the mutex, so it never runs on the way to a renewal."""
        if log.isEnabledFor(level):
            self.runtime.call_back(log.log, level, message, *args)

    def disown(self, reason: str) -> None:
        """Invalidates the grants of a parent process or a closed event loop, and tells nobody."""
        self.mutex = threading.RLock()  # a thread that the fork left behind may have held it
        self.closed = True
        for row in self.rows.values():
            row.lose(reason)
