"""Promise 3: who may be served before whom. It keeps its own account of who arrived when."""

import itertools

from dlock._state.entry import WAITING

STARVING = 0.05


class Order:
    """One name's arrivals."""

    def __init__(self, world, server, sessions):
        self._world, self._server, self._sessions = world, server, sessions
        self._arrivals, self._numbers, self._joined = {}, itertools.count(), {}
        self._places, self._notifiable = {}, set()

    def note(self, before, entries):
        """A ticket is known by when it first showed. A notify issues a new one."""
        for ticket in sorted(int(e["ticket"]) for e in entries.values() if "ticket" in e):
            self._arrivals.setdefault(ticket, next(self._numbers))
        for id, entry in entries.items():
            self._joined.setdefault(entry.get("stamp"), self._world.time)
            if "list" in entry:
                self._notifiable.add(id)
            elif entry["role"] in ("wait", "aside") and id not in self._notifiable:
                self._check_place(entry, before.get(id, {}))
        for id, entry in before.items():
            if entry["role"] == "wait" and entry is not entries.get(id):
                self._check_stay(entry, entries.get(id, {}))

    def _find(self, id):
        session = self._sessions[id.partition(".")[0]]
        return session, session.table.entries.get(id.encode())

    def _check_place(self, entry, before):
        """Only a waiter that expired without having heard of its ticket may get another."""
        id, ticket = entry["id"], entry["ticket"]
        if self._places.setdefault(id, ticket) != ticket:
            _, tracked = self._find(id)
            current = (
                tracked and tracked.seq == entry["seq"]
            )  # and not a late copy of an older request
            knew = current and tracked.ticket.decode() == self._places[id]
            lost = knew or entry["stamp"] == before.get("stamp")
            assert not lost, f"order: a waiter lost its place: {id}"
            self._places[id] = ticket

    def _check_stay(self, entry, after):
        session, tracked = self._find(id := entry["id"])
        if after.get("role") == "aside" and after["stamp"] == entry["stamp"]:
            assert not self._server.channels.get(session._channel), (
                f"order: a waiter that listens was passed over: {id}"
            )
        if tracked and tracked.state in WAITING and entry["deadline"] <= self._server.ms:
            assert session.runtime.faults.over_at > self._world.time - tracked.options.lease, (
                f"order: a waiter expired though nothing struck it: {id}"
            )

    def check_turn(self, entry, queue, before, head):
        """`entry` has been granted, and `queue` still waits. `head` was first in `before`."""
        arrival = self._arrivals[int(entry["ticket"])]
        # One that had expired, and has come back in this very call, was not there to be passed.
        stays = {(e["id"], e["stamp"]) for e in before.values() if e["role"] == "wait"}
        earlier = (e for e in queue if self._arrivals[int(e["ticket"])] < arrival)
        passed = [e["id"] for e in earlier if (e["id"], e["stamp"]) in stays]
        assert not (passed and entry.get("fair")), "order: a fair request jumped the queue"
        if head in passed:
            assert not before[head].get("fair"), "order: a fair head was overtaken"
            waited = self._world.time - self._joined[before[head]["stamp"]]
            assert waited < STARVING, f"order: a head was passed after {waited:.3f} s"
