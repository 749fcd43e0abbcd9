"""Keeps a client's entries true in the background: renews them, loses them, and clears them up."""

from __future__ import annotations

import math
from collections import OrderedDict
from collections.abc import Callable
from typing import NamedTuple

from dlock._core import protocol
from dlock._core.entry import HELD, LEAVING, OVER, WAITING, Entry, State, trusted
from dlock._core.ledger import Ledger, Line
from dlock._core.protocol import GONE, Reply, Report
from dlock._core.spec import Spec
from dlock._errors import ConflictError
from dlock._net.link import Call, Link
from dlock._net.settings import Address
from dlock._runtime import Worker, log

WISHES = 50  # in one call, which keeps a script short
ROUND = 250  # wishes in one round trip


class Keeper:
    def __init__(self, ledger: Ledger, link: Link, listen: Callable[[Entry], object]) -> None:
        self._ledger, self._link, self._listen = ledger, link, listen
        self._lanes: dict[Address, Lane] = {}
        ledger.timetable.visit = self._visit

    def lane(self, spec: Spec) -> Lane:
        """Each node has its own, so that one which is down delays no other's renewals."""
        address = self._link.topology.locate(spec.key)
        if address not in self._lanes:
            self._lanes[address] = Lane(self._ledger, self._link)
        return self._lanes[address]

    def _visit(self, item: Entry | Line, now: float) -> None:
        if isinstance(item, Line):
            self.lane(item.spec).add(item.spec)
            return
        entry, ledger = item, self._ledger
        again = now + entry.spec.lease / 3
        if entry.state is HELD and ledger.check(entry):
            if entry.spec.renew and not entry.spec.owner and not entry.caller.alive():
                log.warning("the owner of %r ended without releasing it", entry.spec.name)
                ledger.lose(entry, "its owner ended without releasing it", owed=False)
                ledger.leave(entry)
                return
            self._listen(entry)
            again = entry.deadline
        elif entry.state is WAITING and entry.stamp:
            if now < entry.deadline:
                again = entry.deadline
            else:
                ledger.wake(entry)  # its own request will say what has become of it
        elif entry.state is LEAVING:
            ledger.forget(entry)  # Ctrl-C may have cut its release short
            entry.renew_at = min(entry.renew_at, again)
        if entry.state is OVER:
            return
        if now >= entry.renew_at:
            entry.renew_at = now + entry.spec.lease / 3 if _is_renewed(entry) else math.inf
            self.lane(entry.spec).add(entry.spec, entry)
        ledger.timetable.add(entry, min(entry.renew_at, again))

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
    stamp: int
    lease: float


class _Batch(NamedTuple):
    spec: Spec
    wishes: list[_Wish]
    call: Call


class Lane:
    """Sends what is due for one node, many names to a round trip."""

    def __init__(self, ledger: Ledger, link: Link) -> None:
        self._ledger, self._link = ledger, link
        self._worker = Worker(ledger.runtime, ledger.mutex, "dlock-renewer", self._step)
        self._due: OrderedDict[tuple[bytes, str], tuple[Spec, OrderedDict[Entry, None]]]
        self._due = OrderedDict()

    def add(self, spec: Spec, entry: Entry | None = None) -> None:
        """Without an entry, it has Redis act on the name's expiries and serve its queue."""
        _, entries = self._due.setdefault((spec.key, spec.kind), (spec, OrderedDict()))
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

    async def flush(self, limit: float) -> None:
        """Sends all that is due from the caller's own thread or task, until a round fails."""
        while self._due and await self._round(limit):
            pass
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
            texts = []
            while entries and len(wishes) < WISHES:
                entry, _ = entries.popitem(last=False)
                lease = entry.spec.lease if _is_renewed(entry) else 0.0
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
            batches.append(_Batch(spec, wishes, protocol.update(spec, self._ledger.id, texts)))
            room -= len(wishes) or 1
        return batches

    def _limit(self, batches: list[_Batch]) -> float:
        """Half of the shortest time left, so that after a failure there is time for more tries."""
        now = self._ledger.now()
        spans = [batch.spec.lease * 2 / 3 for batch in batches]
        for batch in batches:
            spans += [wish.entry.deadline - now for wish in batch.wishes if wish.state is HELD]
        return min(max(min(spans) / 2, 0.05), 2.0)

    def _settle(self, batch: _Batch) -> bool:
        ledger, spec = self._ledger, batch.spec
        reply = protocol.read(batch.call, spec.name)
        if isinstance(reply, Reply):
            for wish, report in zip(batch.wishes, reply.reports, strict=True):
                self._apply(wish, report, reply.sent)
            ledger.look(spec.key, reply.look)
            if reply.unfinished:
                self.add(spec)
        elif isinstance(reply, ConflictError):
            for wish in batch.wishes:
                self._apply(wish, Report(wish.entry.id, GONE, 0, 0, 0, 0, 0), 0.0)
        else:
            log.debug("could not renew %r: %s", spec.name, reply)
            now, pause = ledger.now(), min(spec.lease / 20, 0.25)
            ledger.look(spec.key, pause)
            for entry, *_ in batch.wishes:
                if entry.state is LEAVING and now > entry.deadline + entry.spec.lease:
                    ledger.end(entry)  # Redis has dropped it by now
                elif not ledger.closed:
                    ledger.renew_by(entry, now + pause)
            return False
        return True

    def _apply(self, wish: _Wish, report: Report, sent: float) -> None:
        entry = wish.entry
        if wish.state is LEAVING:
            self._ledger.end(entry)
        elif entry.stamp == wish.stamp:
            self._ledger.renewed(entry, report, sent + trusted(wish.lease), wish.state is HELD)
