"""The state machine of an entry: one request for a name, as its client knows it.

Exclusion rests on three rules:

1. A deadline is counted from before the request that earned it was sent.
2. A deadline and a grant count together only if they name the same stamp. Redis gives an entry a
   new stamp each time that it creates it, so a grant from an earlier stay cannot be believed.
3. A hold whose deadline has been seen to pass stays lost, whatever Redis says afterwards.

Only the methods here change an entry. Each is an event, and takes the time as an argument. What is
then to be done follows from the fields alone: a caller with `news` is unparked, a `loss` is told,
and at `send_at` Redis is sent a renewal or the release. So work that Ctrl-C cuts short is still
owed afterwards. The session's `Table.settle` does it. docs/concepts/internals.md has a table.
"""

from __future__ import annotations

import enum
import math
from typing import NamedTuple

from dlock._protocol.calls import Notify
from dlock._protocol.options import Options
from dlock._protocol.replies import ASIDE, DONE, GONE, HOLD, TRY_AGAIN, WAIT, Status


class State(enum.Enum):
    REQUESTING = enum.auto()  # its caller is asking Redis, or is about to
    QUEUED = enum.auto()  # Redis has it as a waiter
    HELD = enum.auto()
    SUSPENDED = enum.auto()  # a hold that is being swapped for a wait on a condition
    LOST = enum.auto()  # no longer held, and its owner has yet to release it
    RELEASING = enum.auto()  # given up here; Redis has yet to hear of it
    ENDED = enum.auto()


REQUESTING, QUEUED, HELD, SUSPENDED, LOST, RELEASING, ENDED = State

EXPIRED = "its lease ran out"
BROKEN = "it was broken"
MISSING = "Redis no longer has it; it was broken, or Redis lost its data"
RELEASED_ELSEWHERE = "another client released it for its owner"

HEAD_START = 0.1  # seconds for the caller to send a release, before the background does


def trusted(lease: float) -> float:
    """The part of a lease that a client counts on, allowing for drift and for Redis's rounding."""
    return lease * 0.99 - 0.002


class Renewal(NamedTuple):
    """An entry as it stood when it was renewed: the reply speaks of that."""

    state: State
    stamp: bytes
    lease: float


class Entry:
    __slots__ = (
        "anew", "attachment", "barged", "count", "deadline", "finished", "free_at", "id", "loss",
        "news", "notifies", "options", "owner", "queued", "releases", "result", "send_at", "seq",
        "stamp", "state", "taken", "terms", "ticket", "token", "unanswered", "who",
    )  # fmt: skip

    def __init__(
        self, id: bytes, options: Options, owner: bytes, who: bytes, count: int, terms: bytes = b""
    ) -> None:
        self.id, self.options, self.owner, self.who = id, options, owner, who
        self.terms = terms  # JSON for its policy, besides what its options have
        self.state = REQUESTING
        self.count = count  # of holds, or permits
        self.taken = 0  # of the count, what other clients have released for a named owner
        self.seq = 0  # orders its requests, which may arrive in any order
        self.unanswered = 0  # copies of its acquire that may yet arrive
        self.releases = 0  # how many senders have sent its release
        self.stamp = b""  # of its present stay in Redis, if it is known to have one
        self.ticket = b""  # its place in the order of arrival
        self.token = 0
        self.result = 0  # what a grant says besides: notified or not, or an index at a barrier
        self.attachment = b""  # the job that came with its grant
        self.finished = False  # that job is done, and not to be given back
        self.anew = False  # it must not re-enter a hold that is older than itself
        self.queued = False  # it has had to wait
        self.barged = False  # it was granted ahead of a waiter
        self.deadline = 0.0
        self.send_at = math.inf
        self.free_at = 0.0  # when Redis is to free it, if not as soon as it is released
        self.news: Status | None = None  # for its waiting caller
        self.notifies: tuple[Notify, ...] = ()  # not yet answered; they precede its release
        self.loss: str | None = None

    @property
    def holds(self) -> int:
        return self.count - self.taken

    @property
    def is_waiting(self) -> bool:
        return self.state is REQUESTING or self.state is QUEUED

    @property
    def is_owed(self) -> bool:
        """Whether its owner has yet to release it."""
        return self.count > self.taken and (self.state is HELD or self.loss is not None)

    @property
    def is_claimed(self) -> bool:
        """Whether another worker has taken over its job, which is no mishap."""
        return self.options.has_job and self.loss == RELEASED_ELSEWHERE

    @property
    def due(self) -> float:
        """When time alone next calls for something: a `tick`, or a request."""
        if self.state is HELD or (self.state is QUEUED and not self.news):
            return min(self.deadline, self.send_at)
        return self.send_at

    # Getting it

    def request(self) -> None:
        """Its caller is about to ask. Until the reply, no renewal may speak for it."""
        if self.state is REQUESTING or self.state is QUEUED:
            self.state, self.news, self.send_at = REQUESTING, None, math.inf
            self.seq, self.unanswered = self.seq + 1, self.unanswered + 1

    def request_over(self, unanswered: int) -> None:
        """`request` counted one copy as unanswered, to be safe. This is the true number."""
        self.unanswered += unanswered - 1

    def answered(
        self, status: Status, sent: float, now: float, barged: bool = False, attachment: bytes = b""
    ) -> None:
        """The reply to its caller's own request, which alone may change its stamp."""
        if self.state is not REQUESTING:
            return
        if status.role in (GONE, DONE):
            self.stamp = b""
            return
        lease = self.options.lease
        self.stamp, self.ticket = status.stamp, status.ticket
        self.deadline, self.result = sent + trusted(lease), self.result or int(status.result)
        if status.role == HOLD:
            self.barged, self.attachment = barged, attachment
            self._accept(status, now, renew_at=sent + lease / 3)
        else:
            self.queued = True
            self.state, self.send_at = QUEUED, sent if status.role == ASIDE else sent + lease / 3

    def claim(self, now: float) -> None:
        """Its caller has woken, and takes the grant in its news, if that is one."""
        if self.state is QUEUED and self.news and self.news.role == HOLD:
            self._accept(self.news, now, renew_at=self.send_at)

    def _accept(self, grant: Status, now: float, renew_at: float) -> None:
        if grant.stamp != self.stamp or now >= self.deadline:
            return
        if (self.news and self.news.role in (GONE, DONE)) or (self.anew and grant.reenters):
            return
        self.token, self.taken = int(grant.token), int(grant.taken)
        self.result = self.result or int(grant.result)
        self.state, self.news = HELD, None
        self.send_at = renew_at if self.options.renew else math.inf

    def start_anew(self) -> None:
        """Redis let it re-enter a hold that its owner has released: a failover lost the release."""
        self.anew = True

    def rename(self, id: bytes) -> None:
        """It was granted, and released by another client before its caller knew."""
        self.id = id

    # Keeping it

    def heard(self, status: Status) -> None:
        """A message. They may be late, repeated or out of order."""
        if self.is_waiting:
            if not (self.news and self.news.role in (GONE, DONE)):  # a grant can come after its end
                self.news = status
        elif self.state is HELD and status.stamp == self.stamp:
            self.taken = max(self.taken, int(status.taken))
            if status.role == GONE:
                self.lose(BROKEN)
            elif status.role == HOLD and int(status.token) > self.token:
                self.lose(MISSING)
            elif status.role == DONE or self.holds <= 0:
                self.taken = self.count  # no release is owed
                self.lose(RELEASED_ELSEWHERE)

    def tick(self, now: float) -> None:
        if now >= self.deadline:
            if self.state is HELD:
                self.lose(EXPIRED)
            elif self.state is QUEUED and not self.news:
                self.news = TRY_AGAIN  # its own request will say what has become of it

    def ask_by(self, when: float) -> None:
        """Messages may have been lost, or a request has failed, so Redis has to be asked."""
        if self.state is REQUESTING:
            self.news = self.news or TRY_AGAIN
        elif self.state in (QUEUED, HELD):
            self.send_at = min(self.send_at, when)

    def renewal(self) -> Renewal:
        """What to renew it by. A hold that is not to be renewed is only asked about."""
        lease = self.options.lease if self.options.renew or self.state is not HELD else 0.0
        return Renewal(self.state, self.stamp, lease)

    def batched(self, now: float) -> None:
        """The background has taken on what was due at `send_at`."""
        lease = self.renewal().lease
        self.send_at = now + lease / 3 if lease else math.inf

    def renewed(self, renewal: Renewal, status: Status, sent: float, now: float) -> None:
        if renewal.stamp != self.stamp or self.state not in (QUEUED, HELD):
            return
        if self.state is HELD and now >= self.deadline:
            self.lose(EXPIRED)
        elif self.state is not renewal.state:
            self.ask_by(now)  # replicas confirm no waiter's renewal, so a holder cannot count on it
        elif status.stamp != self.stamp or status.role == GONE:
            self._found_missing(status)
        elif self.state is HELD and status.role != DONE and not self._is_same_grant(status):
            self.lose(MISSING)
        else:
            if status.role != DONE:
                self.deadline = max(self.deadline, sent + trusted(renewal.lease))
            if status.role == ASIDE:
                self.ask_by(now)
            elif status.role != WAIT:
                self.heard(status)

    def _is_same_grant(self, status: Status) -> bool:
        """A server that has gone back to a snapshot has the entry waiting, or grants it again."""
        return status.role == HOLD and int(status.token) == self.token

    def _found_missing(self, status: Status) -> None:
        if self.state is HELD:
            self.lose(MISSING)
        else:
            self.heard(status)

    def reenter(self) -> None:
        if self.state is HELD:
            self.count, self.seq = self.count + 1, self.seq + 1

    def lose(self, reason: str) -> None:
        """It ends against its owner's will. So does a wait on a condition that cannot come back."""
        if self.state is HELD or self.is_waiting:
            self.loss, self.send_at, self.state = reason, math.inf, LOST if self.holds else ENDED

    # Conditions

    def notify(self, pending: Notify) -> None:
        self.notifies = (*self.notifies, pending)

    def notified(self, pending: Notify, status: Status, unfinished: bool) -> None:
        if not self._is_same_grant(status):
            self.notifies = ()
            if status.role == DONE:
                self.heard(status)
            if self.state is HELD:
                self.lose(MISSING)
        elif not unfinished:
            self.notifies = tuple(other for other in self.notifies if other is not pending)

    def suspend(self, waiter: Entry) -> None:
        """The waiter takes over its count, and will get that back with the lock."""
        if self.state is HELD:
            waiter.count, waiter.token = waiter.count + self.holds, self.token
            self.state, self.send_at = SUSPENDED, math.inf

    def resume(self, waiter: Entry, now: float) -> None:
        """Redis has refused the wait."""
        if self.state is SUSPENDED:
            waiter.count -= self.holds
            self.state, self.send_at = HELD, now if self.options.renew else math.inf

    # Giving it up

    def release(self, holds: int, now: float) -> None:
        """Its owner gives back so many holds, or its caller all that it asked for."""
        if holds < self.count - self.taken:
            self.count, self.seq = self.count - holds, self.seq + 1
        else:
            self.give_up(now, holds)

    def finish(self) -> None:
        self.finished = True

    def release_at(self, when: float) -> None:
        self.free_at = max(self.free_at, when)

    def give_up(self, now: float, holds: int = 0) -> None:
        """The one way out, for a release, a timeout, a cancellation and a close alike."""
        state, send_at, deadline = self.state, self.send_at, self.deadline
        if state is not RELEASING and state is not ENDED:
            if self.stamp or self.unanswered:
                state, send_at, deadline = RELEASING, now + HEAD_START, max(deadline, now)
            else:
                owed = self.loss and self.count - holds > self.taken
                state, send_at = LOST if owed else ENDED, math.inf
        # No call comes between these, so neither can Ctrl-C.
        self.count, self.seq = self.count - holds, self.seq + 1
        self.state, self.send_at, self.deadline = state, send_at, deadline

    def releasing(self, now: float) -> None:
        """Someone is sending its release. Nobody else will, unless that sender vanishes."""
        self.releases += 1
        if self.state is RELEASING:
            self.send_at = now + self.options.lease + 1

    def release_failed(self, retry_at: float) -> None:
        if self.state is RELEASING and retry_at > self.deadline + self.options.lease:
            self.end()  # Redis has dropped it by now
        elif self.state is RELEASING:
            self.send_at = retry_at

    def found_lost(self) -> None:
        """Its release found nothing to release."""
        self.loss = self.loss or MISSING

    def end(self) -> None:
        """Redis does not have it."""
        self.stamp = b""
        self.state, self.send_at = LOST if self.loss and self.holds > 0 else ENDED, math.inf
