"""Asking Redis how a name stands."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any
from urllib.parse import unquote

from dlock._core import protocol, scripts
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._info import Info, Party
from dlock._net.call import Call

CONDITION = "condition:"  # and the escaped name: the id of its list

Record = dict[str, Any]


async def status(session: Session, spec: Spec, **fields: object) -> list[int]:
    """The length of the queue or of a condition's `list`, and then the policy's own figures."""
    session.ledger.require_open(spec)
    reply = await session.call(spec, protocol.request(spec, "status", session.ledger.id, **fields))
    return [int(word) for word in reply.answer.split()]


async def info(session: Session, spec: Spec) -> Info:
    session.ledger.require_open(spec)
    records: dict[str, Record] = {}
    cursor = b"0"
    while True:
        call = Call(scripts.inspect(), spec.key, b'{"cursor":"%b"}' % cursor)
        now, cursor, page = (await session.call(spec, call)).answer.split(b" ", 2)
        records |= {record["id"]: record for record in json.loads(page)}
        if cursor == b"0":
            return _describe(spec, records, int(now))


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
        kind=records.get("state", {}).get("kind", spec.kind),
        holders=[holders[token] for token in sorted(holders)],
        waiters=lists.get(None, []),
        conditions={_text(id.removeprefix(CONDITION)): lists[id] for id in lists if id},
    )


def _text(word: str) -> str:
    return unquote(word, errors="surrogatepass")


def _party(record: Record, now: int) -> Party:
    host, pid, thread = record["who"].split(" ")[:3]
    return Party(
        owner=_text(record["owner"].removeprefix("=")),
        mode=record["mode"],
        count=int(record["count"] - record.get("taken", 0)),
        token=int(record["token"]) if "token" in record else None,
        host=_text(host),
        pid=int(pid),
        thread=_text(thread),
        age=(now - record["since"]) / 1000,
        expires_in=(record["deadline"] - now) / 1000,
    )
