"""Asking Redis how a name stands."""

from __future__ import annotations

import json
from dataclasses import replace
from typing import Any

from dlock._info import Info, Party
from dlock._primitives import barrier, condition, election, latch, lock, scheduler
from dlock._protocol import calls
from dlock._protocol.options import Options
from dlock._protocol.replies import Reply
from dlock._protocol.text import unescape
from dlock._session.session import Session
from dlock._state.entry import WAITING

Record = dict[str, Any]

# What each kind has to say besides its holders and waiters
_SUMMARIES = {
    "semaphore": lock.semaphore_summary,
    "latch": latch.summary,
    "barrier": barrier.summary,
    "election": election.summary,
    "gate": scheduler.summary,
    "jobs": scheduler.summary,
}


async def info(session: Session, options: Options, first: Reply | None = None) -> Info:
    """`first` is the first page, if that has been read already."""
    records: dict[str, Record] = {}
    reply = first or await session.ask(options, calls.inspect(options))
    while True:
        now, cursor, text = reply.answer.split(b" ", 2)
        records |= {record["id"]: record for record in json.loads(text)}
        if cursor == b"0":
            return _describe(options, records, int(now))
        reply = await session.ask(options, calls.inspect(options, cursor))


async def position(session: Session, options: Options) -> int | None:
    """The place, from 1, of this handle's first waiter in the queue, or in its key's line."""
    entries = session.table.entries.copy().values()
    ids = {one.id.decode() for one in entries if one.options is options and one.state in WAITING}
    waiters = (await info(session, options)).waiters if ids else []
    own = next((party for party in waiters if party.id in ids), None)
    return [party for party in waiters if party.key == own.key].index(own) + 1 if own else None


def _describe(options: Options, records: dict[str, Record], now: int) -> Info:
    live = [record for record in records.values() if record.get("deadline", 0) > now]
    holders: dict[int, Party] = {}
    for record in sorted((r for r in live if r["role"] == "hold"), key=lambda r: r["since"]):
        party, token = _party(record, now), int(record["token"])
        if first := holders.get(token):  # one grant, which its owner entered from several places
            party = replace(
                first,
                count=first.count + party.count,
                expires_in=max(first.expires_in, party.expires_in),
                cooling_down=first.cooling_down and party.cooling_down,
            )
        holders[token] = party
    waiters = [record for record in live if record["role"] == "wait"]
    waiters.sort(key=lambda record: (-record.get("priority", 0), int(record["ticket"])))
    lists: dict[str | None, list[Party]] = {}
    for record in waiters:
        lists.setdefault(record.get("list"), []).append(_party(record, now))
    kind = records["state"].get("kind", options.kind)
    return Info(
        name=options.name,
        kind=kind,
        state=_SUMMARIES[kind](records["state"], live) if kind in _SUMMARIES else {},
        holders=[holders[token] for token in sorted(holders)],
        waiters=lists.get(None, []),
        conditions={unescape(id.removeprefix(condition.LIST)): lists[id] for id in lists if id},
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
        key=unescape(record["key"]) if "key" in record else None,
        priority=int(record.get("priority", 0)),
        cooling_down=bool(record.get("lingers")),
    )
