"""When a client has Redis look at a name although it has nothing to ask for."""

from __future__ import annotations

import math

from dlock._core.entry import Entry
from dlock._core.spec import Spec
from dlock._core.timetable import Timetable

PAUSE = 0.01  # the longest that a client keeps a waiter asleep after its own last turn


class Look:
    __slots__ = ("not_before", "since", "spec", "visit_at", "waiters")

    def __init__(self, spec: Spec, since: float) -> None:
        self.spec, self.since = spec, since
        self.waiters: set[Entry] = set()
        self.not_before = 0.0
        self.visit_at = math.inf


class Looks:
    """Call every method with the mutex held."""

    def __init__(self, timetable: Timetable) -> None:
        self._timetable = timetable
        self._lines: dict[bytes, Look] = {}  # a name's waiters share one look when a lease ends
        self.naps: dict[bytes, Look] = {}

    def book(self, spec: Spec, now: float, after: float, waiter: Entry | None = None) -> None:
        """Has the name's waiters look again at a time when something may expire."""
        if waiter and after <= waiter.spec.lease / 2:  # or else its renewal comes first
            if spec.key not in self._lines:
                self._lines[spec.key] = Look(spec, now)
            self._lines[spec.key].waiters.add(waiter)
        if look := self._lines.get(spec.key):
            self._timetable.add(look, now + after)

    def excuse(self, waiter: Entry) -> None:
        if look := self._lines.get(waiter.spec.key):
            look.waiters.discard(waiter)
            if not look.waiters:
                look.visit_at = math.inf
                del self._lines[waiter.spec.key]

    def took_turn(self, spec: Spec, asked: float, now: float) -> None:
        """Redis has left the first waiter asleep for this turn, and a look has to end that nap.

        The look waits a few round trips for the next turn, and longer the more there have been.
        """
        look = self.naps.get(spec.key) or Look(spec, now)
        look.not_before = now + min(4 * (now - asked) + now - look.since, PAUSE)
        self._timetable.add(look, look.not_before)
        self.naps[spec.key] = look

    def nap_over(self, spec: Spec) -> None:
        if look := self.naps.pop(spec.key, None):
            look.visit_at = math.inf

    def is_due(self, look: Look, now: float) -> bool:
        if now < look.not_before:
            self._timetable.add(look, look.not_before)
            return False
        if look.not_before:
            self.nap_over(look.spec)
        return True
