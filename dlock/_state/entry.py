"""The state machine of an entry: one request for a name, as its client knows it.

Exclusion rests on three rules:

1. A deadline is counted from before the request that earned it was sent.
2. A deadline and a grant count together only if they name the same stamp. Redis gives an entry a
   new stamp each time that it creates the entry, so a grant to an earlier incarnation is ignored.
3. A hold whose deadline has been seen to pass stays lost, whatever Redis says afterwards.

Only the methods here change an entry, and they change its state only as `TRANSITIONS` allows. They
take the time as an argument, and do no I/O. What the client has to do next can be read from the
fields: unpark a caller that has a `message`, report a `loss`, and at `send_at` send a renewal or
the release. So if Ctrl-C cuts that work short, the next `Table.settle` still finds it to do.
"""

from __future__ import annotations

import enum
import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

from dlock._protocol.options import Options
from dlock._protocol.replies import ASIDE, DONE, GONE, HOLD, TRY_AGAIN, WAIT, Status


class State(enum.StrEnum):
    REQUESTING = enum.auto()  # the caller is asking Redis, or is about to
    QUEUED = enum.auto()  # Redis has the entry as a waiter
    HELD = enum.auto()
    SUSPENDED = enum.auto()  # the hold is being exchanged for a wait on a condition
    LOST = enum.auto()  # no longer held, and the holder has yet to release it
    REMOVING = enum.auto()  # as LOST, while the client takes the entry out of Redis
    RELEASING = enum.auto()  # released or given up here, and Redis has yet to confirm that
    RELEASED_ELSEWHERE = enum.auto()  # another client has ended it, so no release is needed
    ENDED = enum.auto()


REQUESTING, QUEUED, HELD, SUSPENDED, LOST, REMOVING, RELEASING, RELEASED_ELSEWHERE, ENDED = State

Event = Literal[
    "ask",  # the caller is about to send a request
    "queue",  # the reply says that the entry waits
    "grant",  # a reply or a message grants it, under the right stamp and before the deadline
    "suspend",  # a wait on a condition begins
    "resume",  # Redis has refused that wait
    "lose",  # see `Loss`
    "remove",  # a lost entry is to free the name now, and not when its lease ends
    "release",  # the last release, a timeout, a cancellation or a close
    "release elsewhere",  # another client has released it for its owner, or taken it over
    "gone",  # Redis is known not to have it
]

# An event that a state does not list changes nothing: replies and messages may come at any time.
TRANSITIONS: dict[State, dict[Event, State]] = {
    REQUESTING: {
        "ask": REQUESTING,
        "queue": QUEUED,
        "grant": HELD,
        "lose": LOST,
        "release": RELEASING,
    },
    QUEUED: {"ask": REQUESTING, "grant": HELD, "lose": LOST, "release": RELEASING},
    HELD: {
        "suspend": SUSPENDED,
        "lose": LOST,
        "release": RELEASING,
        "release elsewhere": RELEASED_ELSEWHERE,
    },
    SUSPENDED: {"resume": HELD, "release": RELEASING, "gone": ENDED},
    LOST: {"remove": REMOVING, "release": RELEASING},
    REMOVING: {"release": RELEASING, "gone": LOST},
    RELEASING: {"gone": ENDED},
    RELEASED_ELSEWHERE: {},
    ENDED: {},
}

WAITING = frozenset({REQUESTING, QUEUED})
UNRELEASED = frozenset({HELD, LOST, REMOVING})  # the holder has yet to release the entry
LEAVING = frozenset({REMOVING, RELEASING})  # a release has to be sent to Redis
FINAL = frozenset({RELEASED_ELSEWHERE, ENDED})


class Loss(enum.Enum):
    """Why a hold ended without its holder's release. The values are for error messages."""

    EXPIRED = "its lease ran out"
    STALLED = "it was held for max_hold without a heartbeat"
    BROKEN = "it was broken"
    MISSING = "Redis no longer has it; it was broken, or Redis lost its data"
    OVERWRITTEN = "its key has been taken over"
    RELEASED_ELSEWHERE = "another client released it for its owner"
    HOLDER_ENDED = "its owner ended without releasing it"
    MISSING_AT_WAIT = "Redis no longer had it when the wait began"
    NOT_REGAINED = "a wait on a condition could not get it back"
    CLOSED = "the client was closed"
    FORKED = "it belongs to the parent process"
    LOOP_ENDED = "its event loop has ended"


HEAD_START = 0.1  # seconds for the caller to begin sending a release, before the renewer does


def trusted(lease: float) -> float:
    """The part of a lease that a client counts on, allowing for drift and for Redis's rounding."""
    return lease * 0.99 - 0.002


class Renewal(NamedTuple):
    """An entry as it stood when a renewal was sent, which is what the reply is about."""

    state: State
    stamp: bytes
    lease: float


class Entry:
    __slots__ = (
        "count", "deadline", "fields", "free_at", "had_to_wait", "id", "loss", "message",
        "needs_own_token", "options", "owner", "pending", "released_elsewhere", "releases_sent",
        "result", "send_at", "seq", "stalls_at", "stamp", "state", "ticket", "token", "unanswered",
        "who",
    )  # fmt: skip

    release_fields = b""  # JSON that a kind adds to the release

    def __init__(
        self, id: bytes, options: Options, owner: bytes, who: bytes, count: int, fields: bytes = b""
    ) -> None:
        self.id = id
        self.options = options
        self.owner = owner  # Redis lets entries with the same owner re-enter a lock
        self.who = who  # the host, pid and thread, for people to read
        self.fields = fields  # JSON that a kind adds to the acquire, such as a gate's key
        self.state = REQUESTING
        self.count = count  # of holds, or permits
        self.released_elsewhere = 0  # how much of the count other clients have released
        self.seq = 0  # numbers the entry's requests, which may reach Redis in any order
        self.unanswered = 0  # copies of the acquire that may yet reach Redis
        self.releases_sent = 0
        self.stamp = b""  # of the present incarnation in Redis; empty if none is known
        self.ticket = b""  # the place in the order of arrival
        self.token = 0
        self.result = 0  # a number that comes with the grant, such as an index at a barrier
        self.needs_own_token = False
        self.had_to_wait = False
        self.deadline = 0.0  # until when Redis is sure to keep the entry
        self.stalls_at = math.inf  # when a hold passes its `max_hold`, unless progress is shown
        self.send_at = math.inf  # when the renewer is to send a renewal, or the release
        self.free_at = 0.0  # Redis is to keep others out until then, even after the release
        self.message: Status | None = None  # that the waiting caller has yet to look at
        # Each makes a request under this hold, which has to be answered before the release is sent.
        self.pending: tuple[Callable[[], Any], ...] = ()
        self.loss: Loss | None = None  # stays set after the release, to explain errors

    @property
    def holds(self) -> int:
        """How many holds or permits are left for this client to release."""
        return self.count - self.released_elsewhere

    @property
    def due(self) -> float:
        """When the passing of time next calls for a `tick`, or for a request."""
        if self.state is HELD or (self.state is QUEUED and not self.message):
            return min(self.deadline, self.stalls_at, self.send_at)
        return self.send_at

    # Acquiring

    def ask(self) -> None:
        """The caller is about to send a request. No renewal is sent until that is answered."""
        if state := TRANSITIONS[self.state].get("ask"):
            self.state, self.message, self.send_at = state, None, math.inf
            self.seq, self.unanswered = self.seq + 1, self.unanswered + 1

    def count_unanswered(self, copies: int) -> None:
        """So many copies of the request were sent and got no reply.

        `ask` has counted one in advance, in case the caller is interrupted and never gets here.
        """
        self.unanswered += copies - 1

    def on_reply(self, status: Status, sent: float, now: float) -> None:
        """Redis has answered the caller's own request. Nothing else gives the entry a stamp."""
        if self.state is not REQUESTING:
            return
        role, lease = status.role, self.options.lease
        if role in (GONE, DONE):
            self.stamp = b""
            return
        self.stamp, self.ticket, self.deadline = status.stamp, status.ticket, sent + trusted(lease)
        if status.result != b"0":  # as for a condition's waiter that has been notified
            self.result = self.result or int(status.result)
        if role == HOLD:
            self._accept(status, now, renew_at=sent + lease / 3)
        else:
            # A waiter that Redis has set aside returns to the queue with its next renewal.
            self.had_to_wait, self.send_at = True, sent if role == ASIDE else sent + lease / 3
            self.state = TRANSITIONS[self.state]["queue"]

    def accept_message(self, now: float) -> None:
        """The parked caller has woken. If its message is a grant, the entry is held."""
        if self.state is QUEUED and self.message and self.message.role == HOLD:
            self._accept(self.message, now, renew_at=self.send_at)

    def _accept(self, grant: Status, now: float, renew_at: float) -> None:
        if grant.stamp != self.stamp or now >= self.deadline:
            return
        if self.message and self.message.role in (GONE, DONE):
            return  # news of the grant's end has overtaken the grant
        if self.needs_own_token and grant.reenters:
            return
        self.token, self.released_elsewhere = int(grant.token), int(grant.released_elsewhere)
        self.result = self.result or int(grant.result)
        if self.options.max_hold < math.inf:  # a sum would cost every hold a float of its own
            self.stalls_at = now + self.options.max_hold
        self.state, self.message = TRANSITIONS[self.state]["grant"], None
        self.send_at = renew_at if self.options.renew else math.inf

    def require_own_token(self) -> None:
        """Redis has let the entry re-enter a hold that its owner released before a failover.

        Others may have had higher tokens since, so the entry has to wait for a token of its own.
        """
        self.needs_own_token = True

    def rename(self, id: bytes) -> None:
        """Redis has a receipt under the old id, so a further request needs a new one."""
        self.id = id

    # Holding and waiting

    def on_message(self, status: Status) -> None:
        """Messages may be late, repeated or out of order."""
        if self.state in WAITING:
            # News that the entry has ended is kept, since the grant may be delivered after it.
            if not (self.message and self.message.role in (GONE, DONE)):
                self.message = status
        elif self.state is HELD and status.stamp == self.stamp:
            elsewhere = max(self.released_elsewhere, int(status.released_elsewhere))
            if status.role == DONE or elsewhere >= self.count:
                self.state = TRANSITIONS[self.state]["release elsewhere"]
                self.released_elsewhere, self.send_at = self.count, math.inf
                self.loss = Loss.RELEASED_ELSEWHERE
                return
            self.released_elsewhere = elsewhere
            if status.role == GONE:
                self.lose(Loss.BROKEN)
            elif status.role == HOLD and int(status.token) > self.token:
                self.lose(Loss.MISSING)  # a server that went back to a snapshot has granted again

    def tick(self, now: float) -> None:
        """Acts on the deadline, or on `max_hold`, if that has passed."""
        if self.state is HELD and self.stalls_at <= min(now, self.deadline):
            self.lose(Loss.STALLED)
            self.remove(now)
        elif now >= self.deadline:
            if self.state is HELD:
                self.lose(Loss.EXPIRED)
            elif self.state is QUEUED and not self.message:
                self.message = TRY_AGAIN  # the caller's own request will find out what happened

    def check_by(self, when: float) -> None:
        """Messages may have been lost, or a request has failed, so Redis has to be asked."""
        if self.state is REQUESTING:
            self.message = self.message or TRY_AGAIN
        elif self.state in (QUEUED, HELD):
            self.send_at = min(self.send_at, when)

    def renewal(self) -> Renewal:
        """A hold that is not to be renewed gets a lease of 0, which only asks how it stands."""
        lease = self.options.lease if self.options.renew or self.state is not HELD else 0.0
        return Renewal(self.state, self.stamp, lease)

    def schedule_next_send(self, now: float) -> None:
        """The renewer has queued the request that was due at `send_at`."""
        lease = self.renewal().lease
        self.send_at = now + lease / 3 if lease else math.inf

    def on_renewal(self, renewal: Renewal, status: Status, sent: float, now: float) -> None:
        """Redis has answered a renewal that was `sent` then."""
        if renewal.stamp != self.stamp or self.state not in (QUEUED, HELD):
            return
        if self.state is HELD and now >= self.deadline:
            self.tick(now)
        elif self.state is not renewal.state:
            # The entry was renewed as a waiter, which replicas do not confirm, and holds by now.
            self.check_by(now)
        elif self.state is HELD:
            self._on_holders_renewal(status, sent + trusted(renewal.lease))
        else:
            self._on_waiters_renewal(status, sent + trusted(renewal.lease), now)

    def _on_holders_renewal(self, status: Status, deadline: float) -> None:
        if status.stamp == self.stamp and status.role == DONE:
            self.on_message(status)  # another client has released it
        elif status.stamp == self.stamp and self._is_same_grant(status):
            self.deadline = max(self.deadline, deadline)
            self.on_message(status)  # another client may have released some of the holds
        else:
            self.lose(Loss.MISSING)

    def _on_waiters_renewal(self, status: Status, deadline: float, now: float) -> None:
        is_renewed = status.stamp == self.stamp and status.role not in (GONE, DONE)
        if is_renewed:
            self.deadline = max(self.deadline, deadline)
        if is_renewed and status.role == ASIDE:
            self.check_by(now)  # the next renewal puts it back in the queue
        elif not (is_renewed and status.role == WAIT):
            self.on_message(status)  # it has been granted or dropped, which its caller has to see

    def _is_same_grant(self, status: Status) -> bool:
        """A server that has gone back to a snapshot has the entry waiting, or grants it again."""
        return status.role == HOLD and int(status.token) == self.token

    def heartbeat(self, now: float) -> None:
        """The holder shows progress. That brings back no hold whose time has passed."""
        self.tick(now)
        if self.state is HELD:
            self.stalls_at = now + self.options.max_hold

    def stop_max_hold(self) -> None:
        """The time does not count until the next heartbeat, since the holder has to wait."""
        self.stalls_at = math.inf

    def reenter(self) -> None:
        if self.state is HELD:
            self.count, self.seq = self.count + 1, self.seq + 1

    def add_pending(self, request: Callable[[], Any]) -> None:
        self.pending = (*self.pending, request)

    def on_pending_reply(self, request: object, status: Status, unfinished: bool) -> None:
        """A request that Redis has left `unfinished` stays pending, and is sent again."""
        if not self._is_same_grant(status):
            self.pending = ()
            if status.role == DONE:
                self.on_message(status)
            if self.state is HELD:
                self.lose(Loss.MISSING)
        elif not unfinished:
            self.pending = tuple(other for other in self.pending if other is not request)

    def suspend(self, successor: Entry) -> None:
        """The successor takes over the count, waits in this entry's place, and holds afterwards."""
        if state := TRANSITIONS[self.state].get("suspend"):
            successor.count, successor.token = successor.count + self.holds, self.token
            self.state, self.send_at = state, math.inf

    def resume(self, successor: Entry, now: float) -> None:
        """Undoes `suspend`."""
        if state := TRANSITIONS[self.state].get("resume"):
            successor.count -= self.holds
            self.state, self.send_at = state, now if self.options.renew else math.inf

    # Losing and releasing

    def lose(self, loss: Loss) -> None:
        """A waiting entry is lost only as the successor of a hold, or with its whole session."""
        if state := TRANSITIONS[self.state].get("lose"):
            self.state, self.loss, self.send_at = state, loss, math.inf

    def remove(self, now: float) -> None:
        """Frees the name of a lost entry. The holder still has to release, and learns then."""
        if state := TRANSITIONS[self.state].get("remove"):
            self._leave(state, now, self.count, send_at=now)

    def keep_until(self, when: float) -> None:
        self.free_at = max(self.free_at, when)

    def release(self, holds: int, now: float) -> None:
        """The holder gives back so many holds."""
        if holds < self.count - self.released_elsewhere:
            self.count, self.seq = self.count - holds, self.seq + 1
        else:
            self.release_all(now)

    def release_all(self, now: float) -> None:
        """The one way out, for a last release, a timeout, a cancellation and a close alike."""
        if state := TRANSITIONS[self.state].get("release"):
            count = self.released_elsewhere  # at which `holds` is 0
            self._leave(state, now, count, send_at=now + HEAD_START)

    def _leave(self, state: State, now: float, count: int, send_at: float) -> None:
        deadline = max(self.deadline, now)
        # No call comes between these assignments, so neither can Ctrl-C.
        self.state, self.count, self.seq = state, count, self.seq + 1
        self.send_at, self.deadline = send_at, deadline
        if not (self.stamp or self.unanswered):
            self.on_gone()

    def on_release_sent(self, now: float) -> None:
        """The renewer sends the release again only if this sender is never heard of again."""
        self.releases_sent += 1
        if self.state in LEAVING:
            self.send_at = now + self.options.lease + 1

    def on_release_failed(self, retry_at: float) -> None:
        if self.state in LEAVING and retry_at > self.deadline + self.options.lease:
            self.on_gone()  # the entry has expired in Redis by now
        elif self.state in LEAVING:
            self.send_at = retry_at

    def on_nothing_to_release(self) -> None:
        """The release found no entry in Redis, so the hold had been lost unnoticed."""
        self.loss = self.loss or Loss.MISSING

    def on_gone(self) -> None:
        if state := TRANSITIONS[self.state].get("gone"):
            self.state, self.stamp, self.send_at = state, b"", math.inf
