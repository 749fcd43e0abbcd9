"""The background pass over a client's entries: it renews them, loses them, and clears them up."""

from __future__ import annotations

import contextlib
import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from dlock._errors import ConflictError, NoThread
from dlock._protocol import calls, replies
from dlock._protocol.calls import Notify
from dlock._protocol.options import Options
from dlock._protocol.replies import Reply
from dlock._runtime.deadline import NEVER, Deadline
from dlock._runtime.worker import Worker
from dlock._session.expiry import Check
from dlock._session.table import Row, Table
from dlock._session.wait import GRACE
from dlock._state.entry import HELD, QUEUED, RELEASING, REQUESTING, Entry, Renewal
from dlock._transport.request import Call
from dlock._transport.router import Router
from dlock._transport.settings import Address

PER_CALL = 50  # updates in one script call, which keeps it short
PER_ROUND = 250  # updates in one round trip


class Renewer:
    def __init__(self, table: Table, router: Router, listen: Callable[[Row], object]) -> None:
        self._table, self._router, self._listen = table, router, listen
        self._batches: dict[tuple[Address, float], Batch] = {}
        table.timers.visit = self._visit

    def batch(self, options: Options) -> Batch:
        """A short lease must not wait for a slow round of long ones, nor for another node.

        So each node has a batch for each power of two of the lease, up to 8 seconds.
        """
        patience = min(2.0 ** math.floor(math.log2(options.lease)) / 3, 2.0)
        which = self._router.locate(options.key), patience
        if which not in self._batches:
            self._batches[which] = Batch(self._table, self._router, patience)
        return self._batches[which]

    def _visit(self, row: Row | Check, now: float) -> None:
        table = self._table
        if isinstance(row, Check):
            if table.checks.is_due(row, now):
                self.batch(row.options).add(row.options)
            return
        options = row.options
        row.tick(now)
        table.give_up_if_orphaned(row)
        if row.state is HELD and options.renew and not options.owner and not row.is_wanted:
            row.lose("its owner ended without releasing it")
            row.release(row.holds, now)
        if now >= row.send_at:
            self.batch(options).add(options, row)
            row.batched(now)
        if now >= row.listen_at:
            if row.state is HELD:
                with contextlib.suppress(NoThread):  # its renewals will bring the news
                    self._listen(row)
            row.listen_at = math.inf
        table.settle(row)
        if row.state is REQUESTING:
            table.timers.add(row, now + options.lease / 3)  # its call may yet fail

    def retire(self) -> None:
        self._table.timers.retire()
        for batch in self._batches.values():
            batch.retire()


class _Sent(NamedTuple):
    options: Options
    call: Call
    updates: list[tuple[Row, Renewal | None]]  # None: a release
    notify: Notify | None = None  # if the call is a notify that has to precede a release


class Batch:
    """What is due for one node. It goes out together, many names to a round trip."""

    def __init__(self, table: Table, router: Router, patience: float) -> None:
        self._table, self._router, self._patience = table, router, patience
        self._worker = Worker(table.runtime, "dlock-renewer", self._step)
        self._due: OrderedDict[tuple[bytes, str, bool], tuple[Options, OrderedDict[Row, None]]]
        self._due = OrderedDict()

    def add(self, options: Options, row: Row | None = None) -> None:
        """Without an entry, it is an expiry check."""
        place = options.key, options.kind, row is None  # only a call without updates ends a nap
        _, rows = self._due.setdefault(place, (options, OrderedDict()))
        if row:
            rows[row] = None
        try:
            if not self._table.closed:
                self._worker.wake()
        except NoThread:  # a hold must not go unrenewed, so the timer's own thread has to do
            self._table.timers.chores.append(self._step)

    def retire(self) -> None:
        self._worker.retire()

    async def _step(self) -> float:
        while self._due and not self._table.closed:
            await self._round(NEVER)
        return math.inf

    async def flush(self) -> None:
        """Sends all that is due from the caller's own thread or task, while Redis answers."""
        now, parker = self._table.now, self._table.runtime.parker()
        failures, until = 0, now() + GRACE
        while self._due and failures < 3 and now() < until:
            if await self._round(Deadline(max(until, now() + 0.05))):
                until = now() + GRACE
            else:
                failures += 1
                await parker.park(now() + 0.01)
        self._due.clear()

    async def _round(self, deadline: Deadline) -> bool:
        """Returns whether Redis answered."""
        with self._table.mutex:
            # Once the client is closed, `flush` alone sends: at exit nobody waits for the worker.
            taken = [] if self._table.closed and deadline is NEVER else self._take()
        try:
            if taken:
                patience = GRACE / 2 if self._table.closed else self._patience_for(taken)
                await self._router.send([one.call for one in taken], patience, deadline, True)
        finally:
            with self._table.mutex:
                answered = [self._settle(one) for one in taken]
        return any(answered) or not taken

    def _take(self) -> list[_Sent]:
        taken: list[_Sent] = []
        room = PER_ROUND
        while self._due and room > 0:
            place, (options, due) = self._due.popitem(last=False)
            rows = [due.popitem(last=False)[0] for _ in range(min(len(due), PER_CALL))]
            if due:
                self._due[place] = options, due
            taken += self._calls_for(options, rows)
            room -= len(rows) or 1
        return taken

    def _calls_for(self, options: Options, rows: list[Row]) -> list[_Sent]:
        now, notifies, texts = self._table.now(), [], []
        updates: list[tuple[Row, Renewal | None]] = []
        for row in rows:
            if row.state is RELEASING and row.notifies:
                call = calls.notify(row, row.notifies[0])
                notifies.append(_Sent(options, call, [(row, None)], row.notifies[0]))
            elif row.state is RELEASING:
                row.releasing(now)
                updates.append((row, None))
                texts.append(calls.leave(row, now))
            elif row.state in (QUEUED, HELD):
                updates.append((row, renewal := row.renewal()))
                texts.append(calls.keep(row, renewal.lease))
        if rows and not updates:
            return notifies
        holds = [row for row, one in updates if one and one.state is HELD and one.lease]
        if len(holds) == len(updates) == 1 and holds[0].options.thin and holds[0].count == 1:
            call = calls.renew_thin(holds[0])
        else:
            call = calls.update(options, self._table.id, texts)
        call.confirm = calls.GRANTS if holds else None
        call.frees = any(renewal is None for _, renewal in updates)
        return [*notifies, _Sent(options, call, updates)]

    def _patience_for(self, taken: list[_Sent]) -> float:
        """Half of the shortest time left, so that after a failure there is time for more tries."""
        holds = (row for one in taken for row, _ in one.updates if row.state is HELD)
        left = min((row.deadline for row in holds), default=math.inf) - self._table.now()
        return max(min(left / 2, self._patience), 0.1)

    def _settle(self, sent: _Sent) -> bool:
        table, options, now = self._table, sent.options, self._table.now()
        reply = replies.read(sent.call, options.name)
        if isinstance(reply, Reply) and sent.notify:
            row = sent.updates[0][0]
            table.apply(row, Entry.notified, sent.notify, reply.statuses[0], reply.unfinished)
            self.add(options, row)
            return True
        if isinstance(reply, Reply):
            statuses, expiry = reply.statuses, reply.expiry
            if reply.unfinished:
                self.add(options)
        elif isinstance(reply, ConflictError):
            statuses, expiry = [replies.MISSING] * len(sent.updates), math.inf
        else:
            self._failed(sent, reply)
            return False
        for (row, renewal), status in zip(sent.updates, statuses, strict=True):
            if renewal:
                table.apply(row, Entry.renewed, renewal, status, sent.call.sent, now)
            else:
                table.apply(row, Entry.end)
            if row.state is QUEUED:
                table.checks.book(options, now, expiry, row)
        table.checks.book(options, now, expiry)
        return True

    def _failed(self, sent: _Sent, error: Exception) -> None:
        table, options, now = self._table, sent.options, self._table.now()
        table.log(logging.DEBUG, "could not renew %r: %s", options.name, error)
        pause = min(options.lease / 20, 0.25)
        table.checks.book(options, now, pause)
        for row, renewal in sent.updates:
            if table.closed:
                self.add(options, row)
            else:
                table.apply(row, Entry.ask_by if renewal else Entry.release_failed, now + pause)
