"""Keeps a client's entries true in the background: renews them, loses them, and clears them up."""

from __future__ import annotations

import logging
import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from dlock._core import protocol
from dlock._core.entry import HELD, LEAVING, OVER, WAITING, Entry, Notice, State, trusted
from dlock._core.ledger import Ledger
from dlock._core.looks import Look
from dlock._core.protocol import Reply, Report
from dlock._core.spec import Spec
from dlock._core.wait import GRACE
from dlock._errors import ConflictError
from dlock._net.call import Call
from dlock._net.link import Link
from dlock._net.settings import Address
from dlock._worker import Worker

WISHES = 50  # in one call, which keeps a script short
ROUND = 250  # wishes in one round trip


class Keeper:
    def __init__(self, ledger: Ledger, link: Link, listen: Callable[[Entry], object]) -> None:
        self._ledger, self._link, self._listen = ledger, link, listen
        self._lanes: dict[tuple[Address, float], Lane] = {}
        ledger.timetable.visit = self._visit

    def lane(self, spec: Spec) -> Lane:
        """A stuck round must not outlast what is left of another entry's lease.

        So each node has its own lanes: one for each power of two of the lease, up to 8 seconds.
        """
        longest = min(2.0 ** math.floor(math.log2(spec.lease)) / 3, 2.0)
        which = self._link.atlas.topology.locate(spec.key), longest
        if which not in self._lanes:
            self._lanes[which] = Lane(self._ledger, self._link, longest)
        return self._lanes[which]

    def _visit(self, item: Entry | Look, now: float) -> None:
        if isinstance(item, Look):
            if self._ledger.looks.is_due(item, now):
                self.lane(item.spec).add(item.spec)
            return
        entry, ledger = item, self._ledger
        again = now + entry.spec.lease / 3
        if entry.state is HELD and ledger.check(entry):
            if entry.spec.renew and not entry.spec.owner and not entry.caller.alive():
                ledger.lose(entry, "its owner ended without releasing it", owed=False)
                ledger.leave(entry)
                return
            again = entry.deadline
        elif entry.state is WAITING and entry.stamp:
            if now < entry.deadline:
                again = entry.deadline
            else:
                ledger.wake(entry)  # its own request will say what has become of it
        elif entry.state is LEAVING:
            entry.renew_at = min(entry.renew_at, again)  # Ctrl-C may have cut its release short
        if entry.state is OVER:
            return
        if now >= entry.renew_at:
            self.lane(entry.spec).add(entry.spec, entry)
            entry.renew_at = now + entry.spec.lease / 3 if _is_renewed(entry) else math.inf
        ledger.timetable.add(entry, min(entry.renew_at, again))
        if entry.state is HELD:
            self._listen(entry)

    def retire(self) -> None:
        self._ledger.timetable.retire()
        for lane in self._lanes.values():
            lane.retire()


def _is_renewed(entry: Entry) -> bool:
    return entry.state is not HELD or entry.spec.renew


class _Wish(NamedTuple):
    """An entry as it stood when the wish was made: the reply speaks of that."""

    entry: Entry
    state: State
    stamp: bytes
    lease: float


class _Batch(NamedTuple):
    spec: Spec
    wishes: list[_Wish]
    call: Call
    notice: Notice | None = None  # if the call is a notify that has to precede a release


class Lane:
    """Sends what is due for one node, many names to a round trip."""

    def __init__(self, ledger: Ledger, link: Link, longest: float) -> None:
        self._ledger, self._link, self._longest = ledger, link, longest
        self._worker = Worker(ledger.runtime, ledger.mutex, "dlock-renewer", self._step)
        self._due: OrderedDict[tuple[bytes, str, bool], tuple[Spec, OrderedDict[Entry, None]]]
        self._due = OrderedDict()

    def add(self, spec: Spec, entry: Entry | None = None) -> None:
        """Without an entry, it has Redis act on the name's expiries and serve its queue."""
        place = spec.key, spec.kind, entry is None  # only a call without wishes ends a nap
        _, entries = self._due.setdefault(place, (spec, OrderedDict()))
        if entry:
            entries[entry] = None
        if not self._ledger.closed:
            self._worker.wake()

    def retire(self) -> None:
        self._worker.retire()

    async def _step(self) -> float:
        while self._due and not self._ledger.closed:
            await self._round()
        return math.inf

    async def flush(self, until: float) -> None:
        """Sends all that is due from the caller's own thread or task, while Redis answers."""
        now, parker, failures = self._ledger.now, self._ledger.runtime.parker(), 0
        while self._due and failures < 3 and now() < until:
            if await self._round(max(min(until - now(), GRACE / 2), 0.05)):
                until = now() + GRACE
            else:
                failures += 1
                await parker.park(now() + 0.01)
        self._due.clear()

    async def _round(self, limit: float | None = None) -> bool:
        ledger = self._ledger
        with ledger.mutex:
            batches = self._take()
        if not batches:
            return True
        try:
            calls = [batch.call for batch in batches]
            await self._link.send(calls, limit or self._limit(batches), reserved=not limit)
        finally:
            with ledger.mutex:
                answered = [self._settle(batch) for batch in batches]
        return any(answered)

    def _take(self) -> list[_Batch]:
        batches: list[_Batch] = []
        room = ROUND
        while self._due and room > 0:
            place, (spec, entries) = self._due.popitem(last=False)
            wishes: list[_Wish] = []
            texts: list[bytes] = []
            while entries and len(wishes) < WISHES:
                entry, _ = entries.popitem(last=False)
                lease = entry.spec.lease if _is_renewed(entry) else 0.0
                if entry.state is LEAVING and entry.notices:
                    wish, notice = _Wish(entry, LEAVING, entry.stamp, 0.0), entry.notices[0]
                    batches.append(_Batch(spec, [wish], protocol.notify(entry, notice), notice))
                    continue
                if entry.state is LEAVING:
                    texts.append(protocol.leave(entry))
                    entry.left = True
                elif entry.state is not OVER and entry.stamp:
                    texts.append(protocol.keep(entry, lease))
                else:
                    continue
                wishes.append(_Wish(entry, entry.state, entry.stamp, lease))
            if entries:
                self._due[place] = spec, entries
            batches.append(_Batch(spec, wishes, self._call(spec, wishes, texts)))
            room -= len(wishes) or 1
        return batches

    def _call(self, spec: Spec, wishes: list[_Wish], texts: list[bytes]) -> Call:
        renewed = [wish.entry for wish in wishes if wish.state is HELD and wish.lease]
        if len(renewed) == len(wishes) == 1 and renewed[0].spec.thin and renewed[0].count == 1:
            call = protocol.renew(renewed[0])
        else:
            call = protocol.update(spec, self._ledger.id, texts)
            call.frees = any(wish.state is LEAVING for wish in wishes)
        call.confirm = protocol.GRANTS if renewed else None
        return call

    def _limit(self, batches: list[_Batch]) -> float:
        """Half of the shortest time left, so that after a failure there is time for more tries."""
        now = self._ledger.now()
        wishes = (wish for batch in batches for wish in batch.wishes if wish.state is HELD)
        left = min((wish.entry.deadline - now for wish in wishes), default=math.inf)
        return max(min(left / 2, self._longest), 0.05)

    def _settle(self, batch: _Batch) -> bool:
        ledger, spec, now = self._ledger, batch.spec, self._ledger.now()
        reply = protocol.read(batch.call, spec.name)
        if isinstance(reply, Reply) and batch.notice:
            ledger.notified(batch.wishes[0].entry, batch.notice, reply)
            self.add(spec, batch.wishes[0].entry)
        elif isinstance(reply, Reply):
            for wish, report in zip(batch.wishes, reply.reports, strict=True):
                self._apply(wish, report, reply.sent)
                if wish.entry.state is WAITING:
                    ledger.looks.book(spec, now, reply.look, wish.entry)
            ledger.looks.book(spec, now, reply.look)
            if reply.unfinished:
                self.add(spec)
        elif isinstance(reply, ConflictError):
            for wish in batch.wishes:
                self._apply(wish, protocol.MISSING, 0.0)
        else:
            ledger.log(logging.DEBUG, "could not renew %r: %s", spec.name, reply)
            pause = min(spec.lease / 20, 0.25)
            ledger.looks.book(spec, now, pause)
            for entry, *_ in batch.wishes:
                if entry.state is LEAVING and now > entry.deadline + entry.spec.lease:
                    ledger.end(entry)  # Redis has dropped it by now
                elif ledger.closed:
                    self.add(spec, entry)
                else:
                    ledger.renew_by(entry, now + pause)
            return False
        return True

    def _apply(self, wish: _Wish, report: Report, sent: float) -> None:
        entry = wish.entry
        if wish.state is LEAVING:
            self._ledger.end(entry)
        elif wish.state is WAITING and entry.state is HELD and self._link.confirms:
            pass  # no replica has confirmed this, and the grant has brought its own deadline
        elif entry.stamp == wish.stamp:
            self._ledger.renewed(entry, report, sent + trusted(wish.lease), wish.state is HELD)
