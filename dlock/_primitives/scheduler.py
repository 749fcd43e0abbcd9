"""What a gate and a job queue have in common: keys, limits, and their figures."""

from __future__ import annotations

import enum
import json
from typing import Any

from dlock import _checks
from dlock._checks import Duration
from dlock._info import KeyStats, Stats
from dlock._protocol.options import Arguments, Defaults, Options
from dlock._protocol.text import escape, ms, unescape
from dlock._session.session import Session

Rate = tuple[int, Duration]
Record = dict[str, Any]

NO_LIMIT = -1
MAX_PERIOD = 365 * 86400
MAX_PRIORITY = 9


class Unset(enum.Enum):
    """A limit that `configure` is to leave as it is, since None means no limit."""

    UNSET = enum.auto()

    def __repr__(self) -> str:
        return "..."


UNSET = Unset.UNSET


def check_key(key: object) -> str:
    return escape(_checks.text(key, "key", least=0))


def check_priority(priority: object) -> int:
    return _checks.integer(priority, "priority", 0, MAX_PRIORITY)


def gate_fields(key: str, priority: int) -> bytes:
    """What an acquire at a gate adds to its entry."""
    return b',"key":"%b","priority":%d' % (check_key(key).encode(), check_priority(priority))


def _encode(**limits: object) -> Record:
    """The limits that are given, checked, and as the scripts take them."""
    record: Record = {}
    for name, value in limits.items():
        if value is UNSET:
            continue
        if name == "rate":
            record["starts"], record["period"] = _encode_rate(value)
        elif name == "weight":
            record[name] = _checks.integer(value, name)
        else:
            record[name] = NO_LIMIT if value is None else _checks.integer(value, name, 0)
    return record


def _encode_rate(rate: object) -> tuple[int, int]:
    if rate is None:
        return NO_LIMIT, NO_LIMIT
    if not isinstance(rate, tuple | list) or len(rate) != 2:
        raise TypeError(f"rate must be (count, period), such as (600, 60), not {rate!r}")
    period = _checks.lease(rate[1], "a rate's period", MAX_PERIOD)
    return _checks.integer(rate[0], "a rate's count"), ms(period)


def _decode(record: Record) -> Record:
    names = (name for name in ("permits", "per_key", "weight") if name in record)
    limits: Record = {name: None if record[name] < 0 else int(record[name]) for name in names}
    if "starts" in record:
        rate = int(record["starts"]), record["period"] / 1000
        limits["rate"] = rate if rate[0] > 0 else None
    return limits


def summary(state: Record, entries: list[Record]) -> Record:
    limits = _decode(state.get("given", {}) | state.get("stored", {}))
    figures = {name: int(state.get(name, 0)) for name in ("running", "waiting")}
    figures |= {n: limits[n] for n in ("permits", "per_key") if limits.get(n) is not None}
    in_use = figures["running"] or figures["waiting"] or state.keys() & {"stored", "configured"}
    return figures if in_use or any(entry["role"] != "done" for entry in entries) else {}


class Scheduler:
    """One handle's limits, and its requests about the limits and figures of the name."""

    def __init__(
        self,
        defaults: Defaults,
        name: str,
        kind: str,
        given: Arguments,
        permits: int | None,
        per_key: int | None,
        rate: Rate | None,
    ) -> None:
        self._limits = _encode(permits=permits, per_key=per_key, rate=rate)
        fields = b',"limits":%b' % json.dumps(self._limits).encode()
        limit = _checks.MAX_COUNT if permits is None else permits
        self.options: Options = defaults.options(
            name, kind, given, mode="shared", limit=limit, fields=fields
        )

    async def configure(self, session: Session, key: str | None, **limits: object) -> None:
        given = _encode(**limits)
        if key is None and "weight" in given:
            raise ValueError("a weight is for one key; give key= too")
        if key is not None and given.keys() - {"permits", "weight"}:
            raise ValueError("one key takes only permits and weight; the rest are for all keys")
        if not given:
            raise ValueError("give a limit to store: permits, per_key, rate, or a key's weight")
        await self._configure(session, key, limits=given)

    async def reset(self, session: Session, key: str | None) -> None:
        while await self._configure(session, key):
            pass

    async def _configure(self, session: Session, key: str | None, **fields: object) -> bytes:
        fields |= {} if key is None else {"key": check_key(key)}
        return (await session.numbered(self.options, "configure", **fields)).answer

    async def _ask(self, session: Session, **fields: object) -> Record:
        record: Record = json.loads((await session.status(self.options, "stats", **fields)).answer)
        return record or {}  # Lua does not tell an empty object from an empty list

    async def _keys(self, session: Session, set: str) -> tuple[Record, dict[str, Record]]:
        page, keys = await self._ask(session, set=set), dict[str, Record]()
        while True:
            keys |= {unescape(key["name"]): key for key in page["keys"]}
            if "cursor" not in page:
                return page, dict(sorted(keys.items()))
            page = await self._ask(session, set=set, cursor=page["cursor"])

    def _in_force(self, figures: Record) -> Record:
        return _decode(figures.get("given", self._limits) | figures.get("stored", {}))

    async def stats(self, session: Session) -> Stats:
        _, configured = await self._keys(session, "configured")
        figures, busy = await self._keys(session, "busy")
        limits = self._in_force(figures)
        keys = {
            name: KeyStats(
                running=int(key["running"]),
                waiting=int(key["waiting"]),
                oldest_wait=max(key.get("waited", 0) / 1000, 0.0),
                **{"permits": limits["per_key"], "weight": 1} | _decode(key),
            )
            for name, key in busy.items()
        }
        return Stats(
            running=int(figures.get("running", 0)),
            waiting=int(figures.get("waiting", 0)),
            keys=keys,
            stored=_decode(figures.get("stored", {})),
            stored_keys={name: _decode(key) for name, key in configured.items()},
            **limits,
        )

    async def waiting(self, session: Session) -> int:
        return int((await self._ask(session)).get("waiting", 0))

    async def is_full(self, session: Session) -> bool:
        figures = await self._ask(session)
        permits = self._in_force(figures)["permits"]
        return bool(permits is not None and figures.get("running", 0) >= permits)
