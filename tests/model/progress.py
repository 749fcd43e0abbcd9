"""Promise 4: no waiter is kept longer than the faults that struck it allow.

From the hash and the faults alone, it works out when each waiter's turn comes. It never asks what
the scripts or the client mean to do about that.
"""

import math
from typing import NamedTuple

from .order import STARVING

PROMPT = 0.03  # a few round trips, and the 10 ms for which a barger may leave the head asleep
EXPIRY = 0.1  # from the end of a lease
WATCH = 0.5  # from the death of a head that keeps others from room that there is


class Due(NamedTuple):
    since: float
    allowed: float
    failure: str


def renewal(lease):
    return lease / 3 * 1.01 + PROMPT  # a clock may run slow


def _admits(state, holders, entry):
    if state["kind"] == "semaphore":
        return (
            sum(e["count"] - e.get("taken", 0) for e in holders) + entry["count"] <= entry["limit"]
        )
    if state["kind"] == "lock":
        return not holders or all(e["mode"] == "shared" for e in [*holders, entry])
    return state["kind"] == "latch" and state.get("count") == 0


class Progress:
    """One name's waiters, and what is due to each."""

    def __init__(self, world, server, sessions):
        self._world, self._server, self._sessions = world, server, sessions
        self._state, self._entries = {}, {}
        self._due = {}  # by id; None for one that has to wait
        self._leases, self._absent, self._granted = {}, {}, {}
        self._server_of_queue = self._barger = None
        self._warned = {}  # heads that alone knew of an earlier expiry, and until when

    def _faults(self, id):
        return self._sessions[id.partition(".")[0]].runtime.faults

    def changed(self, state, entries, caller, reply):
        self._state, self._entries = state, entries
        now = self._world.time
        for id, entry in entries.items():
            if entry["role"] == "hold":
                self._granted.setdefault((id, entry["token"]), now)
        if state.get("head") and (head := self._faults(state["head"])).killed_at > now:
            self._warned[head] = self._server.time_of(state.get("stale", 0))
        queue = reply.split(b" ")[1:2]
        if queue == [b"1"]:
            self._server_of_queue = self._faults(caller), now
        if queue == [b"nap"] and entries.get(caller, {}).get("role") == "hold":
            self._barger = self._faults(caller), now
        self.review()

    def _end(self, entry):
        """Until when it may keep others waiting."""
        id, faults = entry["id"], self._faults(entry["id"])
        end = self._server.time_of(entry["deadline"])
        if faults.died_at == math.inf:
            return end
        if self._granted.get((id, entry.get("token")), math.inf) > faults.killed_at:
            return min(end, faults.killed_at)
        # A named owner's holds last as long as the longest of them.
        return (
            end if entry.get("named") else min(end, faults.died_at + self._leases.get(id, math.inf))
        )

    def review(self):
        """Works out what is due, should nothing change from here on."""
        now, entries, due = self._world.time, self._entries.values(), {}
        holders = [(self._end(e), e) for e in entries if e["role"] == "hold"]
        for _, entry in holders:
            since = self._granted[entry["id"], entry["token"]]
            due[entry["id"]] = Due(since, PROMPT, "a grant went untold")
        waiters = sorted(
            (e for e in entries if e["role"] == "wait"), key=lambda e: int(e["ticket"])
        )
        first_at, ahead = now, None
        for entry in waiters:
            due[entry["id"]] = None
            if "list" not in entry:
                due[entry["id"]] = self._turn(entry, first_at, ahead, holders)
                if (end := self._end(entry)) > first_at:
                    first_at, ahead = end, entry
        for id in self._due.keys() - due.keys():
            self._absent[id] = now
        self._due = due

    def _turn(self, entry, first_at, ahead, holders):
        """When it is first in line, and there is room for it."""
        now, before = self._world.time, self._due.get(entry["id"])
        for when in [first_at, *sorted(end for end, _ in holders if end > first_at)]:
            if _admits(self._state, [e for end, e in holders if end > when], entry):
                break
        else:
            return None
        if ahead and when == self._faults(ahead["id"]).killed_at:
            allowed = renewal(self._leases.get(entry["id"], math.inf))
            if not (self._state.get("woken") or self._state.get("nap")):
                allowed = min(allowed, WATCH * 1.01 + PROMPT)
            return Due(when, allowed, "a waiter was kept behind a killed one")
        if when > now:
            return Due(when, EXPIRY, "a waiter was kept behind the dead")
        if before and before.since <= now:
            return before
        return Due(now, PROMPT, "a waiter was kept from a free lock")

    def check(self, tracked, faults):
        id, now = tracked.id.decode(), self._world.time
        self._leases[id] = tracked.options.lease
        if id in self._due:
            due = self._due[id]
        else:
            due = Due(self._absent.setdefault(id, now), PROMPT, "a waiter stayed out of the queue")
        if due and now > due.since + due.allowed:
            limit = self._limit(due, tracked.options.lease, faults)
            assert now <= limit, (
                f"progress: {due.failure}: {id}, from {due.since:.3f} until after {limit:.3f}"
            )

    def _limit(self, due, lease, faults):
        dropped = (head.killed_at for head, until in self._warned.items() if head.killed_at < until)
        lost_at = max([faults.unheard_at, *dropped])
        if self._server_of_queue:  # a long queue takes several calls, and their sender may fail
            sender, when = self._server_of_queue
            lost_at = max(lost_at, when) if sender.over_at > when else lost_at
        limits = [due.since + due.allowed, faults.over_at + PROMPT]
        limits.append(lost_at + renewal(lease))
        if self._barger:  # if it fails to end the nap, the head wakes by itself
            barger, when = self._barger
            limits += [when + STARVING + PROMPT] if barger.over_at > when else []
        return max(limits)
