"""A client's entries. After each event, `Table.settle` does whatever the entry's state asks for."""

from __future__ import annotations

import logging
import math
import operator
import os
import traceback
from collections.abc import Callable
from types import FrameType
from typing import TypeVarTuple

from dlock._protocol import calls
from dlock._protocol.options import Options
from dlock._protocol.replies import DONE, MESSAGE, Reply, Status
from dlock._runtime.base import Parker, Stream, log, new_mutex
from dlock._session.expiry import ExpiryChecks
from dlock._session.grant import Grant, add_callback, report_loss
from dlock._session.requests import Requester
from dlock._session.timers import Timers
from dlock._session.wait import Wait
from dlock._state.entry import FINAL, HELD, LOST, QUEUED, SUSPENDED, WAITING, Entry, Loss
from dlock._telemetry import Hold, Subject, Switch
from dlock._transport.request import Call
from dlock._transport.subscriber import Subscription

Ts = TypeVarTuple("Ts")

# The age in seconds at which a hold subscribes, in order to hear if it is broken. Most holds end
# sooner, and so a client without contention never needs a subscription.
LISTEN_AFTER = 0.1


def _listen_after(options: Options) -> float:
    return LISTEN_AFTER if options.lease > 3 * LISTEN_AFTER else options.lease / 3


class Holder:
    """On whose behalf an entry is made. This base class stands for one that never goes away."""

    __slots__ = ("owner", "refuse_wait", "who")

    def __init__(self, owner: bytes, who: bytes) -> None:
        self.owner, self.who = owner, who  # as in `Entry`
        # If set, it is called when the name has turned out busy, and may raise to refuse the wait.
        self.refuse_wait: Callable[[SessionEntry, Wait], None] | None = None

    def on_change(self, entry: SessionEntry) -> None:
        """Called with the mutex held after each event, whether or not the state has changed."""

    def is_alive(self) -> bool:
        """A hold whose holder has ended is released, instead of being renewed for ever."""
        return True

    def is_daemon(self) -> bool:
        """Whether the holder runs on during the exit hooks, so that its hold has to stay."""
        return False

    def frames(self) -> list[FrameType]:
        """Where the holder is now, innermost first, to show where it is stuck."""
        return []


NOBODY = Holder(b"", b"")


class SessionEntry(Entry):
    """An entry, and what the session attaches to it. The methods are for kinds to override."""

    __slots__ = (
        "grant", "granted_at", "holder", "listen_at", "loss_reported", "opened", "parker",
        "subscription", "table", "trace", "visit_at", "wait",
    )  # fmt: skip

    accepts_messages = True  # whether a message is enough to hold, or the caller has to ask

    def __init__(
        self, table: Table, options: Options, holder: Holder, count: int = 1, fields: bytes = b""
    ) -> None:
        id = table.session.new_id()
        Entry.__init__(self, id, options, holder.owner, holder.who, count, fields)
        self.table = table
        self.holder = holder
        self.opened = table.now()
        self.granted_at = 0.0
        self.wait: Wait | None = None  # the call that acquires the entry
        self.parker: Parker | None = None  # of that call, while it may be parked
        self.grant: Grant | None = None
        self.subscription: Subscription | None = None
        self.trace: Hold | None = None
        self.visit_at = self.listen_at = math.inf
        self.loss_reported = False

    def after_reply(self, reply: Reply, now: float) -> None:
        """Called with the mutex held, when the reply to an acquire has been taken in."""

    def release_call(self, now: float) -> Call:
        return calls.release(self, now)

    def is_loss_expected(self) -> bool:
        """An expected loss sets `grant.lost`, but is neither logged nor passed to `on_lost`."""
        return False

    @property
    def stream(self) -> Stream | None:
        """The stream on which the entry's messages come, once Redis has confirmed that."""
        subscription = self.subscription
        return subscription.stream if subscription else None

    @property
    def subject(self) -> Subject:
        return Subject(self.options.name, self.options.kind, self.options.mode)

    def age(self) -> float | None:
        """For how long the entry has been held; None if it is not."""
        return self.table.now() - self.granted_at if self.table.is_valid(self) else None

    def recheck(self) -> None:
        """Has Redis asked how the entry stands, because a message or a reply may have been lost."""
        self.table.apply(self, Entry.check_by, self.table.now())


class _Stack:
    """A holder's stack. The source lines are read only when it is logged, without the mutex."""

    def __init__(self, holder: Holder) -> None:
        lines = [(frame, frame.f_lineno or 0) for frame in reversed(holder.frames())]
        self._summary = traceback.StackSummary.extract(iter(lines), lookup_lines=False)

    def __str__(self) -> str:
        lines = "".join(self._summary.format()).rstrip()
        return f"\nThe holder is at (most recent call last):\n{lines}" if lines else ""


# The entry that is behind a grant now. It changes across a wait on a condition.
entry_of: Callable[[Grant], SessionEntry] = operator.attrgetter("_entry")


class Table:
    def __init__(self, session: Requester, grant_type: type[Grant]) -> None:
        self.session, self.now, self._grant_type = session, session.now, grant_type
        self.mutex = new_mutex()  # guards the entries, the timers and the expiry checks
        self.timers = Timers(session.runtime, self.mutex)
        self.checks = ExpiryChecks(self.timers)
        self.entries: dict[bytes, SessionEntry] = {}  # by id: those that Redis may have
        self.pid = os.getpid()

    def is_valid(self, entry: SessionEntry) -> bool:
        """Whether the entry is held. If its time has passed, it is lost from now on."""
        if self.pid != os.getpid() and not self.session.closed:
            self.disown(Loss.FORKED)
        if entry.state is HELD and self.now() >= min(entry.deadline, entry.stalls_at):
            self.apply_from_any_thread(entry, Entry.tick)
        return entry.state is HELD

    def open(self, entry: SessionEntry, wait: Wait) -> None:
        """Adds a new entry, before anything about it is sent."""
        with self.mutex:
            if self.session.closed:
                self.session.require_open(entry.options)
            entry.wait = wait
            self.timers.add(entry, entry.opened + _listen_after(entry.options))
            self.entries[entry.id] = entry

    def apply(self, entry: SessionEntry, event: Callable[[Entry, *Ts], None], *args: *Ts) -> None:
        """Calls one of `Entry`'s methods, and then does what follows from it."""
        with self.mutex:
            event(entry, *args)
            self.settle(entry)

    def apply_from_any_thread(
        self, entry: SessionEntry, event: Callable[[Entry, float], None]
    ) -> None:
        """As `apply`, for an event that takes the time.

        In asyncio only the loop's thread may set an event or wake a task, so that does the rest.
        """

        def settle() -> None:
            with self.mutex:
                self.settle(entry)

        with self.mutex:  # so that the time is not from before a wait for the mutex
            event(entry, self.now())
            self.session.runtime.call_threadsafe(settle)

    def ask(self, entry: SessionEntry) -> None:
        """Call it before each request that may create the entry in Redis."""
        with self.mutex:
            if self.session.closed:
                self.session.require_open(entry.options)
            entry.ask()

    def on_reply(self, entry: SessionEntry, reply: Reply, unanswered: int) -> Grant | None:
        """Takes in the reply to such a request. Returns the grant, if the entry holds now."""
        status = reply.statuses[0]
        with self.mutex:
            if self.session.closed:
                self.session.require_open(entry.options)
            now = self.now()
            if status.reenters:
                self._check_reentry(entry)
            entry.on_reply(status, reply.sent, now)
            entry.count_unanswered(unanswered)
            if entry.state is QUEUED:
                self.checks.book(entry.options, now, reply.expiry, entry)
            elif status.role == DONE and entry.id in self.entries:
                # It was granted, and released by another client before the caller knew.
                del self.entries[entry.id]
                entry.rename(self.session.new_id())
            entry.after_reply(reply, now)
            self.settle(entry)
            return entry.grant if entry.state is HELD else None

    def accept_message(self, entry: SessionEntry) -> Grant | None:
        """Returns the grant, if the message that woke the entry's caller hands it the name."""
        with self.mutex:
            self.session.require_open(entry.options)
            if entry.message and entry.message.reenters:
                self._check_reentry(entry)
            entry.accept_message(self.now())
            self.settle(entry)
            return entry.grant if entry.state is HELD else None

    def _check_reentry(self, entry: SessionEntry) -> None:
        """A re-entry is genuine only if the same owner has another live entry in this session."""
        if not entry.options.named:
            same = entry.options.key, entry.options.mode, entry.owner
            if not any(
                (other.options.key, other.options.mode, other.owner) == same and other is not entry
                for other in self.entries.values()
                if other.state in WAITING or other.state is HELD
            ):
                entry.require_own_token()

    def deliver(self, message: bytes) -> None:
        """Takes in a message from the session's channel."""
        if not MESSAGE.match(message):
            self.log(logging.DEBUG, "ignored a message that is not dlock's: %r", message[:100])
        elif entry := self.entries.get((status := Status(message)).id):
            self.apply(entry, Entry.on_message, status)

    def release_if_call_failed(self, entry: SessionEntry) -> None:
        """A failed acquire gives up its own entry, unless a second Ctrl-C stops it doing so."""
        if entry.wait and entry.wait.failed and not entry.loss:
            self.apply(entry, Entry.release_all, self.now())

    def settle(self, entry: SessionEntry) -> None:
        """Does what the entry's state asks for, and has not been done yet. Hold the mutex."""
        state = entry.state
        if entry.parker or self.checks.awaited:
            self._settle_waiter(entry)
        if state is HELD and not entry.granted_at:
            self._begin_hold(entry)
        entry.holder.on_change(entry)
        if entry.loss and not entry.loss_reported:
            self._report_loss(entry, entry.loss)
        if entry.trace and state is not HELD and state is not SUSPENDED:
            self._end_trace(entry, entry.trace)
        if state is LOST or state in FINAL:
            self._drop(entry)
        elif not self.session.closed:
            self.entries[entry.id] = entry
            if (due := entry.due) < entry.visit_at or entry.listen_at < entry.visit_at:
                self.timers.add(entry, min(due, entry.listen_at))

    def _settle_waiter(self, entry: SessionEntry) -> None:
        is_waiting = entry.state in WAITING
        if entry.parker and entry.state is not HELD and (entry.message or not is_waiting):
            entry.parker.unpark()
        if not is_waiting:
            self.checks.remove(entry)
            entry.parker = None

    def _begin_hold(self, entry: SessionEntry) -> None:
        options = entry.options
        entry.grant = entry.grant or self._grant_type(self, entry)
        if options.on_lost:
            add_callback(entry.grant, options.on_lost)
        if Switch.recorder and options.excludes:
            entry.trace = Hold(Switch.recorder, entry.subject, entry.token, entry.age)
        now = self.now()
        entry.listen_at, entry.granted_at = now + _listen_after(options), now

    def _report_loss(self, entry: SessionEntry, loss: Loss) -> None:
        options, expected = entry.options, entry.is_loss_expected()
        if entry.grant:
            report_loss(entry.grant, call_back=not expected)
        entry.loss_reported = True
        about = options.name, entry.token, loss.value
        if loss is Loss.STALLED:
            self.log(logging.WARNING, "lost %r (token %d): %s%s", *about, _Stack(entry.holder))
        elif loss is not Loss.CLOSED and not expected:
            level = logging.WARNING if options.renew else logging.DEBUG
            self.log(level, "lost %r (token %d): %s", *about)

    def _end_trace(self, entry: SessionEntry, trace: Hold) -> None:
        loss = None if entry.loss in (Loss.CLOSED, Loss.RELEASED_ELSEWHERE) else entry.loss
        trace.end(self.now() - entry.granted_at, loss.value if loss else None)
        # Until Redis has answered, a release may still reveal a loss.
        if entry.loss or entry.state in FINAL:
            trace.export_soon()

    def _drop(self, entry: SessionEntry) -> None:
        """Nothing more is due for the entry, unless it is lost and its holder then releases it."""
        self.entries.pop(entry.id, None)
        if entry.subscription:
            entry.subscription.unfollow(entry, self.now())
        entry.subscription, entry.wait, entry.visit_at = None, None, math.inf
        if entry.state is not LOST:
            # These point back to the entry, and a cycle would have to wait for the collector.
            entry.grant, entry.holder, entry.trace = None, NOBODY, None

    def log(self, level: int, message: str, *args: object) -> None:
        """A log handler may be slow, or want the mutex, so it runs where it delays no renewal."""
        if log.isEnabledFor(level):
            self.session.runtime.call_back(log.log, level, message, *args)

    def disown(self, loss: Loss) -> None:
        """Invalidates the grants of a parent process or a closed event loop, and tells nobody."""
        self.mutex = new_mutex()  # a thread that the fork left behind may have held the old
        self.session.closed = True
        for entry in self.entries.values():
            entry.lose(loss)
            if entry.trace:
                entry.trace.end(0.0, None)  # so that it is not kept for the gauges
