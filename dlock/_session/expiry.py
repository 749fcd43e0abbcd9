"""Expiry checks: requests that ask for nothing, and make Redis serve a name's queue.

Redis has no timers. So a client with waiters sends one when a lease on the name may end, and a
client that has barged sends one to end the nap in which that left the first waiter.
"""

from __future__ import annotations

import math

from dlock._protocol.options import Options
from dlock._session.timers import Timers
from dlock._state.entry import Entry

PAUSE = 0.01  # the longest that a client keeps a waiter asleep after its own last turn


class Check:
    __slots__ = ("not_before", "options", "since", "visit_at", "waiters")

    def __init__(self, options: Options, since: float) -> None:
        self.options, self.since = options, since
        self.waiters: set[Entry] = set()
        self.not_before = 0.0
        self.visit_at = math.inf


class ExpiryChecks:
    """Call every method with the mutex held."""

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self.awaited: dict[bytes, Check] = {}  # a name's waiters share one check
        self.naps: dict[bytes, Check] = {}

    def book(self, options: Options, now: float, after: float, waiter: Entry | None = None) -> None:
        """Has the name checked when something may expire, for as long as it has waiters."""
        if waiter and after <= waiter.options.lease / 2:  # or else its renewal comes first
            if options.key not in self.awaited:
                self.awaited[options.key] = Check(options, now)
            self.awaited[options.key].waiters.add(waiter)
        if check := self.awaited.get(options.key):
            self._timers.add(check, now + after)

    def remove(self, waiter: Entry) -> None:
        if check := self.awaited.get(waiter.options.key):
            check.waiters.discard(waiter)
            if not check.waiters:
                check.visit_at = math.inf
                del self.awaited[waiter.options.key]

    def barged(self, options: Options, sent: float, now: float) -> None:
        """The check waits a few round trips for the next turn, and longer the more there were."""
        check = self.naps.get(options.key) or Check(options, now)
        check.not_before = now + min(4 * (now - sent) + now - check.since, PAUSE)
        self._timers.add(check, check.not_before)
        self.naps[options.key] = check

    def nap_over(self, options: Options) -> None:
        if check := self.naps.pop(options.key, None):
            check.visit_at = math.inf

    def is_due(self, check: Check, now: float) -> bool:
        if now < check.not_before:
            self._timers.add(check, check.not_before)
            return False
        if check.not_before:
            self.nap_over(check.options)
        return True
