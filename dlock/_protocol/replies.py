"""The replies and messages that the scripts give."""

from __future__ import annotations

import math
import re

from dlock._errors import (
    BrokenBarrierError,
    ConflictError,
    DeadlockError,
    DlockError,
    NotOwnerError,
    QueueFull,
)
from dlock._transport.request import Call

# An entry's role in Redis: it holds, is in a list, was passed over while its client was not
# listening, has ended and left a receipt, or is not there. A release that finds its entry is
# answered with `left`.
HOLD, WAIT, ASIDE, DONE, GONE = b"hold", b"wait", b"aside", b"done", b"gone"

BROKEN = "the barrier is broken"
UPGRADE = "a reader cannot take the write lock; release the read lock first"
CANNOT_AWAIT = "nobody could notify: the owner also holds the read lock, or through another client"

_REFUSALS: dict[str, tuple[type[DlockError], str]] = {
    "foreign": (ConflictError, "its key holds data that is not dlock's"),
    "format": (ConflictError, "it is stored in a newer format; upgrade dlock"),
    "kind": (ConflictError, "the name is in use as another kind: {}"),
    "full": (QueueFull, "its queue is full"),
    "line": (QueueFull, "max_queue jobs are waiting for this key already"),
    "unowned": (NotOwnerError, "it is not held by this owner"),
    "upgrade": (DeadlockError, UPGRADE),
    "await": (DeadlockError, CANNOT_AWAIT),
    "broken": (BrokenBarrierError, BROKEN),
    "parties": (ConflictError, "the parties that are waiting expect to be {}"),
}


class Status:
    """How one entry stands in Redis. The words stay bytes, since most are only compared.

    Later versions may add words to the line.
    """

    __slots__ = ("id", "released_elsewhere", "result", "role", "stamp", "ticket", "token")

    def __init__(self, line: bytes) -> None:
        (
            self.id, self.role, self.stamp, self.ticket, self.token, self.released_elsewhere,
            self.result,
        ) = line.split()[:7]  # fmt: skip

    @property
    def reenters(self) -> bool:
        """Whether this is a grant that shares the token of a hold older than the entry."""
        return self.token != self.stamp and self.role == HOLD and int(self.token) < int(self.stamp)


# Anyone can publish on a channel, so a message is matched against this before it is parsed.
MESSAGE = re.compile(rb"\S+ [a-z]+ \d+ \d+ \d+ \d+ -?\d+(?: |$)")

TRY_AGAIN = Status(b"- wait 0 0 0 0 0")
MISSING = Status(b"- gone 0 0 0 0 0")


def _heading(line: bytes) -> tuple[float, bool, bool, bytes]:
    ms, progress, answer = line.split(b" ", 2)
    expiry = math.inf if ms == b"-1" else int(ms) / 1000
    return expiry, progress == b"1", progress == b"nap", answer


_QUIET = {b"-1 0 ": _heading(b"-1 0 ")}  # the heading of every uncontended cycle, parsed once


class Reply:
    __slots__ = ("answer", "attachment", "expiry", "nap", "sent", "statuses", "unfinished")

    def __init__(self, text: bytes, sent: float) -> None:
        first, _, rest = text.partition(b"\n")
        # expiry: seconds until waiters should send an expiry check; 0 while Redis is sweeping.
        # unfinished: the call reached its limit of steps, and the queue has more waiters to serve.
        # nap: the first waiter is not being woken; see _primitives/barging.py.
        self.expiry, self.unfinished, self.nap, self.answer = _QUIET.get(first) or _heading(first)
        if rest and b"\n" not in rest:
            self.statuses, self.attachment = [Status(rest)], b""
        else:
            rest, _, self.attachment = rest.partition(b"\n\n")
            self.statuses = list(map(Status, rest.splitlines()))
        self.sent = sent


def read(call: Call, name: str) -> Reply | Exception:
    """A refusal comes back as dlock's error, and any other failure as redis-py's."""
    outcome: bytes | Exception = call.outcome
    if not isinstance(outcome, bytes):
        if "WRONGTYPE" not in str(outcome):
            return outcome
        outcome = b"!foreign"
    if outcome[:1] != b"!":
        return Reply(outcome, call.sent)
    reason, _, detail = outcome[1:].decode().partition(" ")
    error, message = _REFUSALS[reason]
    return error(message.format(detail), name)
