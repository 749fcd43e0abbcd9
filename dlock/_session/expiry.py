"""Expiry checks: requests that ask for nothing, and only make Redis serve a name's queue.

Redis has no timers. So a client with waiters sends such a check when a lease on the name may end.
"""

from __future__ import annotations

import math

from dlock._protocol.options import Options
from dlock._session.timers import Timers
from dlock._state.entry import Entry


class Check:
    __slots__ = ("booked_at", "not_before", "options", "visit_at", "waiters")

    def __init__(self, options: Options, now: float) -> None:
        self.options, self.booked_at = options, now
        self.waiters: set[Entry] = set()
        self.not_before = 0.0
        self.visit_at = math.inf


class ExpiryChecks:
    """Call every method with the mutex held."""

    def __init__(self, timers: Timers) -> None:
        self._timers = timers
        self.awaited: dict[bytes, Check] = {}  # by key: the check that a name's waiters share
        self.deferred: dict[bytes, Check] = {}  # by key: see `defer`

    def book(self, options: Options, now: float, after: float, waiter: Entry | None = None) -> None:
        """Has the name checked in `after` seconds, if this client still has waiters for it then."""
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

    def defer(self, options: Options, now: float, until: float) -> None:
        """Books a check for other clients' waiters, or puts off the one that is booked.

        It is sent at `until`, or when the session closes.
        """
        check = self.deferred.get(options.key) or Check(options, now)
        check.not_before = until
        self._timers.add(check, until)
        self.deferred[options.key] = check

    def cancel_deferred(self, options: Options) -> None:
        if check := self.deferred.pop(options.key, None):
            check.visit_at = math.inf

    def is_due(self, check: Check, now: float) -> bool:
        """For the timer's visit, which comes too early for a check that has been put off."""
        if now < check.not_before:
            self._timers.add(check, check.not_before)
            return False
        if check.not_before:
            self.cancel_deferred(check.options)
        return True
