"""The requests that the scripts take, and the replies and messages that they give."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING

from dlock._core import scripts
from dlock._core.spec import Spec, ms
from dlock._errors import (
    BrokenBarrierError,
    ConflictError,
    DeadlockError,
    DlockError,
    NotOwnerError,
    QueueFull,
)
from dlock._net.call import Call

if TYPE_CHECKING:
    from dlock._core.entry import Entry, Notice

HOLD, WAIT, ASIDE, DONE, GONE = b"hold", b"wait", b"aside", b"done", b"gone"

GRANTS = b" hold "  # in a reply that grants or renews a hold

BROKEN = "the barrier is broken"
UPGRADE = "a reader cannot take the write lock; release the read lock first"
CANNOT_AWAIT = "nobody could notify: the owner also holds the read lock, or through another client"

_REFUSALS: dict[str, tuple[type[DlockError], str]] = {
    "foreign": (ConflictError, "its key holds data that is not dlock's"),
    "format": (ConflictError, "it is stored in a newer format; upgrade dlock"),
    "kind": (ConflictError, "the name is in use as another kind: {}"),
    "full": (QueueFull, "its queue is full"),
    "unowned": (NotOwnerError, "it is not held by this owner"),
    "upgrade": (DeadlockError, UPGRADE),
    "await": (DeadlockError, CANNOT_AWAIT),
    "broken": (BrokenBarrierError, BROKEN),
    "parties": (ConflictError, "the parties that are waiting expect to be {}"),
}


class Report:
    """How one entry stands in Redis. Most of it is only ever compared, so it stays bytes."""

    __slots__ = ("id", "result", "role", "stamp", "taken", "ticket", "token")

    def __init__(self, line: bytes) -> None:
        words = line.split()[:7]  # later versions may add more
        self.id, self.role, self.stamp, self.ticket, self.token, self.taken, self.result = words


WAKE = Report(b"- wait 0 0 0 0 0")
MISSING = Report(b"- gone 0 0 0 0 0")


class Reply:
    __slots__ = ("answer", "look", "nap", "reports", "sent", "unfinished")

    def __init__(self, text: bytes, sent: float) -> None:
        lines = text.split(b"\n")
        look, queue, self.answer = lines.pop(0).split(b" ", 2)
        self.look = math.inf if look == b"-1" else int(look) / 1000  # until something may expire
        self.unfinished = queue == b"1"  # the queue has more waiters to serve
        self.nap = queue == b"nap"  # its head has been left asleep
        self.reports = [Report(lines[0])] if len(lines) == 1 else list(map(Report, lines))
        self.sent = sent


def read(call: Call, name: str) -> Reply | Exception:
    outcome = call.outcome
    if isinstance(outcome, Exception):
        if "WRONGTYPE" not in str(outcome):
            return outcome
        outcome = b"!foreign"
    if outcome[:1] != b"!":
        return Reply(outcome, call.sent)
    reason, _, detail = outcome[1:].decode().partition(" ")
    error, message = _REFUSALS[reason]
    return error(message.format(detail), name)


def _call(spec: Spec, op: str, body: bytes) -> Call:
    return Call(scripts.engine(spec.kind, op), spec.key, body)


def request(spec: Spec, op: str, id: bytes, **fields: object) -> Call:
    body = {"id": id.decode(), "lease": spec.lease_ms, "limit": spec.limit, "ttl": ms(spec.ttl)}
    return _call(spec, op, json.dumps(body | fields).encode())


# The requests of every cycle are formatted directly: all their text is escaped already. Those that
# lua/thin.lua may answer must start with "thin", "id" and "lease", in that order.
_CREATE = b'{%b"id":"%b","lease":%d,"seq":%d%b,"entry":{"owner":"%b","count":%d,"who":"%b",%b}}'
_UPDATE = b'{%b"id":"%b","lease":%d,"wishes":[%b]}'
_KEEP = b'{"id":"%b","count":%d,"seq":%d,"lease":%d}'


def _create(entry: Entry, op: str, thin: bytes, more: bytes) -> Call:
    spec = entry.spec
    about = entry.owner, entry.count, entry.caller.who, spec.terms
    call = _call(spec, op, _CREATE % (thin, entry.id, spec.lease_ms, entry.seq, more, *about))
    call.confirm = GRANTS
    return call


def acquire(entry: Entry, willing: bool, place: bool) -> Call:
    more = b',"room":%d' % entry.spec.room if willing else b""
    if place:
        more += b',"place":true'
    if entry.anew:
        more += b',"anew":true'
    if entry.ticket:
        more += b',"ticket":"%b"' % entry.ticket
    return _create(entry, "acquire", entry.spec.thin, more)


def await_(entry: Entry, condition: str, holds: Iterable[Entry]) -> Call:
    more = b',"list":"%b","from":[%b]' % (condition.encode(), b",".join(map(leave, holds)))
    return _create(entry, "await", b"", more)


def notify(entry: Entry, notice: Notice) -> Call:
    serial, condition, count = notice
    call = request(entry.spec, "notify", entry.id, serial=serial, list=condition, count=count)
    call.confirm = GRANTS
    return call


def release(entry: Entry) -> Call:
    spec = entry.spec
    thin = b'"thin":"free",' if spec.thin and not (entry.doubts or entry.linger) else b""
    call = _call(spec, "update", _UPDATE % (thin, entry.id, spec.lease_ms, leave(entry)))
    call.frees = True
    return call


def renew(entry: Entry) -> Call:
    """For a name's only wish, if that is to renew a single hold by its own lease."""
    spec = entry.spec
    body = _UPDATE % (b'"thin":"keep",', entry.id, spec.lease_ms, keep(entry, spec.lease))
    return _call(spec, "update", body)


def keep(entry: Entry, lease: float) -> bytes:
    """The wish that an entry have its present count, and last for `lease` at least."""
    return _KEEP % (entry.id, entry.count, entry.seq, ms(lease))


def leave(entry: Entry) -> bytes:
    more = b',"bury":true' if entry.doubts else b""
    if entry.linger:
        more += b',"linger":%d' % max(ms(entry.linger - entry.ledger.now()), 0)
    return b'{"id":"%b","count":0%b}' % (entry.id, more)


def update(spec: Spec, client: bytes, wishes: Iterable[bytes] = ()) -> Call:
    """Without wishes, this only has Redis act on expiries and serve the queue."""
    return _call(spec, "update", _UPDATE % (b"", client, spec.lease_ms, b",".join(wishes)))
