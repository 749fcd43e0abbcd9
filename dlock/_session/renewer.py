"""The background work for a client's entries: renewals, expiry checks, and leftover releases."""

from __future__ import annotations

import contextlib
import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from dlock._errors import ConflictError, NoThread
from dlock._protocol import calls, replies
from dlock._protocol.options import Options
from dlock._protocol.replies import Reply
from dlock._runtime.deadline import NEVER, Deadline
from dlock._runtime.worker import Worker
from dlock._session.expiry import Check
from dlock._session.table import SessionEntry, Table
from dlock._session.wait import ANSWER_TIME
from dlock._state.entry import HELD, LEAVING, QUEUED, REQUESTING, Entry, Loss, Renewal
from dlock._transport.request import Call
from dlock._transport.settings import Address

PER_CALL = 50  # updates in one script call, which keeps the call short
PER_ROUND = 250  # updates in one round trip


class Renewer:
    """The timer's thread or task decides what is due, and a `Batch` with its own one sends it."""

    def __init__(self, table: Table, listen: Callable[[SessionEntry], object]) -> None:
        self._table, self._listen = table, listen
        self._batches: dict[tuple[Address, float], Batch] = {}
        table.timers.visit = self._visit

    def queue(self, options: Options, entry: SessionEntry | None = None) -> None:
        """Has an entry's renewal or release sent, or without an entry an expiry check.

        A short lease must not wait for a slow round of long ones, nor for another node. So each
        node has a batch for each power of two of the lease, up to 8 seconds.
        """
        patience = min(2.0 ** math.floor(math.log2(options.lease)) / 3, 2.0)
        which = self._table.session.router.locate(options.key), patience
        if which not in self._batches:
            self._batches[which] = Batch(self._table, patience)
        self._batches[which].add(options, entry)

    def _visit(self, item: SessionEntry | Check, now: float) -> None:
        if not isinstance(item, Check):
            self._visit_entry(item, now)
        elif self._table.checks.is_due(item, now):
            self.queue(item.options)

    def _visit_entry(self, entry: SessionEntry, now: float) -> None:
        table, options = self._table, entry.options
        entry.tick(now)
        table.release_if_call_failed(entry)
        if entry.state is HELD and options.renew and not entry.holder.is_alive():
            entry.lose(Loss.HOLDER_ENDED)
            entry.release_all(now)
        if now >= entry.send_at:
            self.queue(options, entry)
            entry.schedule_next_send(now)
        if now >= entry.listen_at:
            if entry.state is HELD:
                with contextlib.suppress(NoThread):  # the replies to renewals also report a loss
                    self._listen(entry)
            entry.listen_at = math.inf
        table.settle(entry)
        if entry.state is REQUESTING:
            table.timers.add(entry, now + options.lease / 3)  # for `release_if_call_failed`

    def retire(self) -> None:
        """Ends the background jobs. What is queued is left for `flush`."""
        self._table.timers.retire()
        for batch in self._batches.values():
            batch.retire()

    async def flush(self) -> None:
        for batch in list(self._batches.values()):
            await batch.flush()


class _Sent(NamedTuple):
    options: Options
    call: Call
    updates: list[tuple[SessionEntry, Renewal | None]]  # None stands for a release
    pending: object = None  # set if the call is one of `Entry.pending`, and not an update


class Batch:
    """What is due for one node. It goes out together, many names to a round trip."""

    def __init__(self, table: Table, patience: float) -> None:
        self._table, self._session, self._patience = table, table.session, patience
        self._worker = Worker(table.session.runtime, "dlock-renewer", self._step)
        # By key, kind, and whether it is an expiry check, which has to be a call of its own
        self._due: OrderedDict[
            tuple[bytes, str, bool], tuple[Options, OrderedDict[SessionEntry, None]]
        ] = OrderedDict()

    def add(self, options: Options, entry: SessionEntry | None = None) -> None:
        which = options.key, options.kind, entry is None
        _, entries = self._due.setdefault(which, (options, OrderedDict()))
        if entry:
            entries[entry] = None
        try:
            if not self._session.closed:
                self._worker.wake()
        except NoThread:  # a hold must not go unrenewed, so the timer's own thread has to do it
            self._table.timers.chores.append(self._step)

    def retire(self) -> None:
        self._worker.retire()

    async def _step(self) -> float:
        while self._due and not self._session.closed:
            await self._send_round(NEVER)
        return math.inf

    async def flush(self) -> None:
        """Sends all that is due from the caller's own thread or task, while Redis answers."""
        now, parker = self._table.now, self._session.runtime.parker()
        failures, until = 0, now() + ANSWER_TIME
        while self._due and failures < 3 and now() < until:
            if await self._send_round(Deadline(max(until, now() + 0.05))):
                until = now() + ANSWER_TIME
            else:
                failures += 1
                await parker.park(now() + 0.01)
        with self._table.mutex:
            self._due.clear()

    async def _send_round(self, deadline: Deadline) -> bool:
        """Returns whether Redis answered."""
        session = self._session
        with self._table.mutex:
            # Once the client is closed, `flush` alone sends: at exit nobody waits for the worker.
            round = [] if session.closed and deadline is NEVER else self._next_round()
        try:
            if round:
                patience = ANSWER_TIME / 2 if session.closed else self._patience_for(round)
                await session.router.send([sent.call for sent in round], patience, deadline, True)
        finally:
            with self._table.mutex:
                answered = [self._on_outcome(sent) for sent in round]
        return any(answered) or not round

    def _next_round(self) -> list[_Sent]:
        """Names take turns, so that one with many waiters does not delay another's renewal."""
        round: list[_Sent] = []
        room = PER_ROUND
        while self._due and room > 0:
            which, (options, due) = self._due.popitem(last=False)
            entries = [due.popitem(last=False)[0] for _ in range(min(len(due), PER_CALL))]
            if due:
                self._due[which] = options, due
            round += self._calls_for(options, entries)
            room -= len(entries) or 1
        return round

    def _calls_for(self, options: Options, entries: list[SessionEntry]) -> list[_Sent]:
        now, client, pending, texts = self._table.now(), self._session.id, [], []
        updates: list[tuple[SessionEntry, Renewal | None]] = []
        for entry in entries:
            if entry.state in LEAVING and entry.pending:
                request = entry.pending[0]
                pending.append(_Sent(options, request(), [(entry, None)], request))
            elif entry.state in LEAVING:
                entry.on_release_sent(now)
                updates.append((entry, None))
                texts.append(calls.leave(entry, now))
            elif entry.state in (QUEUED, HELD):
                updates.append((entry, renewal := entry.renewal()))
                texts.append(calls.keep(entry, renewal.lease))
        if entries and not updates:
            return pending
        holds = [entry for entry, one in updates if one and one.state is HELD and one.lease]
        alone = len(holds) == len(updates) == 1
        call = calls.renew(holds[0], client) if alone else calls.update(options, client, texts)
        call.confirm = calls.GRANTS if holds else None
        call.frees = any(renewal is None for _, renewal in updates)
        return [*pending, _Sent(options, call, updates)]

    def _patience_for(self, round: list[_Sent]) -> float:
        """Half of the shortest time left, so that after a failure there is time for more tries."""
        holds = (entry for sent in round for entry, _ in sent.updates if entry.state is HELD)
        left = min((entry.deadline for entry in holds), default=math.inf) - self._table.now()
        return max(min(left / 2, self._patience), 0.1)

    def _on_outcome(self, sent: _Sent) -> bool:
        """Returns whether Redis answered."""
        table, options, now = self._table, sent.options, self._table.now()
        reply = replies.read(sent.call, options.name)
        self._session.note_outcome(options, failed=not isinstance(reply, Reply | ConflictError))
        if isinstance(reply, Reply) and sent.pending:
            entry, status = sent.updates[0][0], reply.statuses[0]
            table.apply(entry, Entry.on_pending_reply, sent.pending, status, reply.unfinished)
            self.add(options, entry)
            return True
        if isinstance(reply, Reply):
            statuses, expiry = reply.statuses, reply.expiry
            if reply.unfinished:
                self.add(options)
        elif isinstance(reply, ConflictError):  # the key is someone else's now
            statuses, expiry = [replies.MISSING] * len(sent.updates), math.inf
        else:
            self._retry_later(sent, reply)
            return False
        for (entry, renewal), status in zip(sent.updates, statuses, strict=True):
            if renewal:
                table.apply(entry, Entry.on_renewal, renewal, status, sent.call.sent, now)
            else:
                table.apply(entry, Entry.on_gone)
            if entry.state is QUEUED:
                table.checks.book(options, now, expiry, entry)
        table.checks.book(options, now, expiry)
        return True

    def _retry_later(self, sent: _Sent, error: Exception) -> None:
        table, options, now = self._table, sent.options, self._table.now()
        table.log(logging.DEBUG, "could not renew %r: %s", options.name, error)
        pause = min(options.lease / 20, 0.25)
        table.checks.book(options, now, pause)
        for entry, renewal in sent.updates:
            if self._session.closed:
                self.add(options, entry)
            else:
                event = Entry.check_by if renewal else Entry.on_release_failed
                table.apply(entry, event, now + pause)
