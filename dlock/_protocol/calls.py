"""The requests that the scripts take. Each is safe to send twice, and in any order.

Acquires, renewals and releases are formatted without `json`, for speed: all their text is escaped
already. A request that lua/thin.lua may answer must start with "thin", "id" and "lease", in that
order.
"""

from __future__ import annotations

import json
from collections.abc import Iterable
from typing import Protocol

from dlock._protocol import scripts
from dlock._protocol.options import Options
from dlock._protocol.text import ms
from dlock._transport.request import Call

GRANTS = b" hold "  # in a reply that grants or renews a hold

_CREATE = b'{%b"id":"%b","lease":%d,"seq":%d%b,"entry":{"owner":"%b","count":%d,"who":"%b",%b%b}}'
_UPDATE = b'{%b"id":"%b","lease":%d%b,"updates":[%b]}'
_KEEP = b'{"id":"%b","count":%d,"seq":%d,"lease":%d}'


class Subject(Protocol):
    """The fields of an entry that requests mention. `Entry` explains them."""

    options: Options
    id: bytes
    owner: bytes
    who: bytes
    fields: bytes
    release_fields: bytes
    count: int
    seq: int
    ticket: bytes
    needs_own_token: bool
    unanswered: int
    free_at: float


def request(options: Options, op: str, id: bytes, **fields: object) -> Call:
    about = {"lease": options.lease_ms, "limit": options.limit, "ttl": ms(options.ttl)}
    body = json.dumps({"id": id.decode()} | about | fields).encode()
    call = Call(scripts.engine(options.kind, op), options.key, body)
    call.bulk = "set" in fields  # a page of a gate's or job queue's keys
    return call


def _create(entry: Subject, op: str, thin: bytes, more: bytes) -> Call:
    options, id, seq, count = entry.options, entry.id, entry.seq, entry.count
    body = _CREATE % (
        thin,
        id,
        options.lease_ms,
        seq,
        more,
        entry.owner,
        count,
        entry.who,
        options.json,
        entry.fields,
    )
    call = Call(scripts.engine(options.kind, op), options.key, body, GRANTS)
    if options.excludes and (op == "acquire" or entry.ticket):
        call.needs_history = options.lease
    # An entry lasts for a lease, and so does the receipt that its release leaves. Asking again
    # after that is harmless, except at a barrier, where it would be a second arrival.
    call.remembered, call.repeatable = options.lease, options.kind != "barrier"
    return call


def acquire(entry: Subject, queue: bool = False, place: bool = False) -> Call:
    """With `queue`, an entry that cannot hold yet waits. With `place`, the answer says where."""
    options = entry.options
    more = b',"room":%d' % options.room if queue else b""
    if place:
        more += b',"place":true'
    if entry.needs_own_token:
        more += b',"anew":true'
    if entry.ticket:
        more += b',"ticket":"%b"' % entry.ticket
    thin = b"" if not options.thin else b'"thin":"take",' if options.fair else b'"thin":"barge",'
    return _create(entry, "acquire", thin, more)


def mark_resent(call: Call) -> None:
    """Has an acquire leave a receipt, since an earlier copy of it may still arrive."""
    if b'"entry":{' in call.body and not call.body.startswith(b'{"resent"'):
        call.body = b'{"resent":true,' + call.body[call.body.index(b'"id":') :]  # and not thin


def await_(entry: Subject, condition: str, holds: Iterable[Subject]) -> Call:
    """Swaps the holds for a place on the condition's list."""
    leaving = b",".join(leave(hold, 0.0) for hold in holds)
    return _create(entry, "await", b"", b',"list":"%b","from":[%b]' % (condition.encode(), leaving))


def notify(entry: Subject, serial: int, condition: str, count: int) -> Call:
    """Moves `count` waiters to the lock's queue. Redis knows a resend by the `serial`."""
    call = request(entry.options, "notify", entry.id, serial=serial, list=condition, count=count)
    call.confirm = GRANTS
    return call


def release(entry: Subject, now: float, hand_off: int | None = None) -> Call:
    """A nonfair head that has waited `hand_off` ms is given the lock, not woken to compete."""
    options = entry.options
    thin = b'"thin":"free",' if options.thin and not (entry.unanswered or entry.free_at) else b""
    more = b"" if hand_off is None else b',"handoff":%d' % hand_off
    body = _UPDATE % (thin, entry.id, options.lease_ms, more, leave(entry, now))
    return Call(scripts.engine(options.kind, "update"), options.key, body, None, True)


def renew(entry: Subject, client: bytes) -> Call:
    """Renews a single hold by its own lease."""
    options = entry.options
    kept = keep(entry, options.lease)
    if not options.thin or entry.count > 1:
        return update(options, client, (kept,))
    body = _UPDATE % (b'"thin":"keep",', entry.id, options.lease_ms, b"", kept)
    return Call(scripts.engine(options.kind, "update"), options.key, body)


def update(options: Options, client: bytes, updates: Iterable[bytes] = ()) -> Call:
    """Without updates it is an expiry check, on which Redis clears up and serves the queue."""
    body = _UPDATE % (b"", client, options.lease_ms, b"", b",".join(updates))
    return Call(scripts.engine(options.kind, "update"), options.key, body)


def keep(entry: Subject, lease: float) -> bytes:
    """The update by which an entry has its present count, and lasts for `lease` at least."""
    return _KEEP % (entry.id, entry.count, entry.seq, ms(lease))


def leave(entry: Subject, now: float) -> bytes:
    """The update that removes an entry."""
    more = entry.release_fields
    if entry.unanswered:  # leave a receipt, which stops a late copy of the acquire
        more += b',"bury":true'
    if entry.free_at > now:
        more += b',"linger":%d' % ms(entry.free_at - now)
    return b'{"id":"%b","count":0%b}' % (entry.id, more)


def inspect(options: Options, cursor: bytes = b"0") -> Call:
    call = Call(scripts.inspect(), options.key, b'{"cursor":"%b"}' % cursor)
    call.bulk = True
    return call


def payload(entry: Subject) -> Call:
    """Fetches a job's payload that was too large to come with the grant."""
    call = Call(scripts.payload(), entry.options.key, b'{"id":"%b"}' % entry.id)
    call.bulk = True
    return call
