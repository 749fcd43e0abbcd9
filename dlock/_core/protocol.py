"""The requests that the scripts take, and the replies and messages that they give."""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from typing import TYPE_CHECKING, NamedTuple

from dlock._core import scripts
from dlock._errors import ConflictError, DlockError, NotOwnerError, QueueFull
from dlock._net.link import Call

if TYPE_CHECKING:
    from dlock._core.entry import Entry
    from dlock._core.spec import Spec

HOLD, WAIT, ASIDE, DONE, GONE = b"hold", b"wait", b"aside", b"done", b"gone"

_JSON = {True: "true", False: "false"}

_REFUSALS: dict[str, tuple[type[DlockError], str]] = {
    "foreign": (ConflictError, "its key holds data that is not dlock's"),
    "format": (ConflictError, "it is stored in a newer format; upgrade dlock"),
    "kind": (ConflictError, "the name is in use as another kind: {}"),
    "full": (QueueFull, "its queue is full"),
    "unowned": (NotOwnerError, "it is not held by this owner"),
}


class Report(NamedTuple):
    """How one entry stands in Redis."""

    id: str
    role: bytes
    stamp: int
    ticket: int
    token: int
    taken: int
    result: int


def report(line: bytes) -> Report:
    # Words after these are left for later versions to add.
    id, role, stamp, ticket, token, taken, result, *_ = line.split()
    return Report(id.decode(), role, int(stamp), int(ticket), int(token), int(taken), int(result))


class Reply:
    __slots__ = ("answer", "look", "reports", "sent", "unfinished")

    def __init__(self, text: bytes, sent: float) -> None:
        heading, *lines = text.split(b"\n")
        look, unfinished, self.answer = heading.split(b" ", 2)
        self.look = math.inf if look == b"-1" else int(look) / 1000  # until something may expire
        self.unfinished = unfinished == b"1"  # the queue has more waiters to serve
        self.reports = list(map(report, lines))
        self.sent = sent


def read(call: Call, name: str) -> Reply | Exception:
    outcome = call.outcome
    if isinstance(outcome, Exception):
        if "WRONGTYPE" not in str(outcome):
            return outcome
        outcome = b"!foreign"
    if not outcome.startswith(b"!"):
        return Reply(outcome, call.sent)
    reason, _, detail = outcome[1:].decode().partition(" ")
    error, message = _REFUSALS[reason]
    return error(message.format(detail), name)


def ms(seconds: float) -> int:
    return math.ceil(seconds * 1000)


def request(spec: Spec, op: str, id: str, **fields: object) -> Call:
    body = {"op": op, "id": id, "lease": ms(spec.lease), **fields}
    return Call(scripts.engine(spec.kind), spec.key, json.dumps(body).encode())


# The two requests of every cycle are formatted directly: all their text is escaped already.
def acquire(entry: Entry, wait: bool) -> Call:
    spec = entry.spec
    ticket = f',"ticket":"{entry.ticket}"' if entry.ticket else ""
    named = ',"named":true' if spec.named else ""
    body = (
        f'{{"op":"acquire","id":"{entry.id}","seq":{entry.seq},"lease":{ms(spec.lease)},'
        f'"wait":{_JSON[wait]},"room":{spec.room}{ticket},"entry":{{"owner":"{entry.owner}",'
        f'"mode":"{spec.mode}","count":{entry.count},"fair":{_JSON[spec.fair]},'
        f'"who":"{entry.caller.who}"{named}}}}}'
    )
    return Call(scripts.engine(spec.kind), spec.key, body.encode())


def keep(entry: Entry, lease: float) -> str:
    """The wish that an entry have its present count, and last for `lease` at least."""
    return f'{{"id":"{entry.id}","count":{entry.count},"seq":{entry.seq},"lease":{ms(lease)}}}'


def leave(entry: Entry) -> str:
    bury = ',"bury":true' if entry.doubts else ""
    return f'{{"id":"{entry.id}","count":0{bury}}}'


def update(spec: Spec, client: str, wishes: Iterable[str] = ()) -> Call:
    """Without wishes, this only has Redis act on expiries and serve the queue."""
    listed = ",".join(wishes)
    body = f'{{"op":"update","id":"{client}","lease":{ms(spec.lease)},"wishes":[{listed}]}}'
    return Call(scripts.engine(spec.kind), spec.key, body.encode())
