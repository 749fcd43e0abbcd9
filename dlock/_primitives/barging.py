"""The client's part in barging, which is when a nonfair newcomer passes the queue.

A release does not hand a nonfair lock to the first waiter, unless that has waited 50 ms. It wakes
the waiter to compete. A releaser that comes straight back usually wins, and waking the waiter for
each such turn would cost more than the turn itself. So Redis then lets the waiter *nap*: no release
wakes it until its 50 ms are up. The barging client ends the nap sooner, with an expiry check, once
it stops coming back.
"""

from __future__ import annotations

from dlock._protocol import calls
from dlock._protocol.replies import Reply
from dlock._session.table import SessionEntry
from dlock._state.entry import HELD
from dlock._transport.request import Call

LONGEST_PAUSE = 0.01  # seconds after its own last turn at which a client ends the nap

# Barging leaves the lock idle for two round trips, and a hand-off for one. From a round trip of
# this many seconds on, that outweighs what barging saves, so a contended lock is handed off.
FAR = 0.001

# Nearer to Redis, a holder that had to queue hands the lock to a waiter that has waited this many
# ms. Those about to reach their 50 ms are thus served in one run, with no barging between them.
NEARLY_STARVING = 40


class NonfairEntry(SessionEntry):
    __slots__ = ()

    def after_reply(self, reply: Reply, now: float) -> None:
        checks, options = self.table.checks, self.options
        if reply.nap and self.state is HELD:
            # Allow a few round trips for the next turn, and the longer the more turns there were.
            check = checks.deferred.get(options.key)
            pause = 4 * (now - reply.sent) + (now - check.booked_at if check else 0.0)
            checks.defer(options, now, now + min(pause, LONGEST_PAUSE))
        elif checks.deferred and self.stamp and not reply.nap:
            checks.cancel_deferred(options)

    def release_call(self, now: float) -> Call:
        has_barged = self.options.key in self.table.checks.deferred
        if not (self.had_to_wait or has_barged):
            return calls.release(self, now)
        if self.table.session.router.round_trip(self.options.key) >= FAR:
            return calls.release(self, now, hand_off=0)
        return calls.release(self, now, NEARLY_STARVING if self.had_to_wait else None)
