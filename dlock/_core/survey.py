"""Asking Redis how a name stands."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

from dlock._core import protocol, scripts
from dlock._core.entry import WAITING
from dlock._core.protocol import Reply
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._info import Info, Party
from dlock._net.call import Call
from dlock._runtime import unescape

CONDITION = "condition:"  # and the escaped name: the id of its list

Record = dict[str, Any]


async def status(session: Session, spec: Spec, **fields: object) -> list[int]:
    """The length of the queue or of a condition's `list`, and then the policy's own figures."""
    session.ledger.require_open(spec)
    reply = await session.call(spec, protocol.request(spec, "status", session.ledger.id, **fields))
    return [int(word) for word in reply.answer.split()]


def page(spec: Spec, cursor: bytes = b"0") -> Call:
    return Call(scripts.inspect(), spec.key, b'{"cursor":"%b"}' % cursor)


async def info(session: Session, spec: Spec, first: Reply | None = None) -> Info:
    """`first` is the first page, if that has been read already."""
    session.ledger.require_open(spec)
    records: dict[str, Record] = {}
    reply = first or await session.call(spec, page(spec))
    while True:
        now, cursor, text = reply.answer.split(b" ", 2)
        records |= {record["id"]: record for record in json.loads(text)}
        if cursor == b"0":
            return _describe(spec, records, int(now))
        reply = await session.call(spec, page(spec, cursor))


async def position(session: Session, spec: Spec) -> int | None:
    """The place in the queue, from 1, of the first of this handle's waiters."""
    entries = list(session.ledger.entries.values())
    ids = {entry.id.decode() for entry in entries if entry.spec is spec and entry.state is WAITING}
    waiters = (await info(session, spec)).waiters if ids else []
    return next((place for place, party in enumerate(waiters, 1) if party.id in ids), None)


def _state(state: Record, live: list[Record]) -> dict[str, int | str | bool]:
    """What the kind has to say besides its holders and waiters."""
    limits = [record["limit"] for record in live if "limit" in record]
    kind = state.get("kind")
    if kind == "latch" and "count" in state:
        return {"count": int(state["count"])}
    if kind == "semaphore" and limits:
        return {"permits": int(max(limits))}
    if kind == "barrier" and state.get("broken"):
        return {"broken": True}
    if kind == "barrier" and limits:
        return {"parties": int(limits[0])}
    if kind == "election" and any(record["role"] == "hold" for record in live):
        return {"value": unescape(state["value"])}
    return {}


def _describe(spec: Spec, records: dict[str, Record], now: int) -> Info:
    live = [record for record in records.values() if record.get("deadline", 0) > now]
    holders: dict[int, Party] = {}
    for record in sorted((r for r in live if r["role"] == "hold"), key=lambda r: r["since"]):
        party, token = _party(record, now), int(record["token"])
        if first := holders.get(token):  # one grant, which its owner entered from several places
            expires_in = max(first.expires_in, party.expires_in)
            party = replace(first, count=first.count + party.count, expires_in=expires_in)
        holders[token] = party
    waiters = sorted((r for r in live if r["role"] == "wait"), key=lambda r: int(r["ticket"]))
    lists: dict[str | None, list[Party]] = {}
    for record in waiters:
        lists.setdefault(record.get("list"), []).append(_party(record, now))
    return Info(
        name=spec.name,
        kind=records["state"].get("kind", spec.kind),
        state=_state(records["state"], live),
        holders=[holders[token] for token in sorted(holders)],
        waiters=lists.get(None, []),
        conditions={unescape(id.removeprefix(CONDITION)): lists[id] for id in lists if id},
    )


def _party(record: Record, now: int) -> Party:
    host, pid, thread = record["who"].split(" ")[:3]
    return Party(
        id=record["id"],
        owner=f"released {record['id']}"
        if record.get("lingers")
        else unescape(record["owner"].removeprefix("=")),
        mode=record["mode"],
        count=int(record["count"] - record.get("taken", 0)),
        token=int(record["token"]) if "token" in record else None,
        host=unescape(host),
        pid=int(pid),
        thread=unescape(thread),
        age=(now - record["since"]) / 1000,
        expires_in=(record["deadline"] - now) / 1000,
    )
