"""The tables that several commands share.

`overview` has a row for each name, for `ls` and `top`. `party_table` lists the holders or the
waiters of one name, for `show` and `break`, and `key_table` the keys of a gate or job queue.
"""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence

from dlock import Info, KeyStats, Party, Stats
from dlock.cli._gates import KINDS, backlog
from dlock.cli._table import Column, table
from dlock.cli._text import (
    and_cooling,
    counted,
    escape,
    key_name,
    limit,
    process,
    span,
    split_cooling,
    time_left,
    who,
)

Row = tuple[str, ...]

_MAX_KEY_ROWS = 5  # so that one name does not push the others off the screen


def _running(count: int, permits: object) -> str:
    if permits == 0:
        return f"paused, {count:,} running" if count else "paused"
    return f"{count:,} running" if permits is None else f"{count:,}/{permits:,} running"


def _cooldown(cooling: Sequence[Party]) -> str:
    return time_left(cooling) if cooling else "-"


def state(info: Info) -> str:
    live, cooling = split_cooling(info.holders)
    if cooling and not live and info.kind == "lock":
        return "cooling down"
    return _live_state(info, live) + and_cooling(cooling)


def _live_state(info: Info, holders: Sequence[Party]) -> str:
    stored = info.state
    if info.kind in KINDS:
        idle = f", {len(info.waiters):,} idle" if info.kind == "jobs" and info.waiters else ""
        return _running(len(holders), stored.get("permits")) + idle
    if info.kind == "semaphore":
        return f"{sum(party.count for party in holders):,}/{stored.get('permits', 0):,} permits"
    if info.kind == "latch":
        return f"{stored['count']:,} to go" if stored.get("count") else "open"
    if info.kind == "barrier":
        arrived = len(holders) + len(info.waiters)
        return (
            "broken" if stored.get("broken") else f"{arrived:,}/{stored.get('parties', 0):,} here"
        )
    if info.kind == "election":
        value = escape(str(stored.get("value", "")))
        return (f"led by {value}" if value else "led") if holders else "no leader"
    if not holders:
        return "free"
    if any(party.mode == "exclusive" for party in holders):
        return "held"
    return counted(len(holders), "reader")


def longest_wait(info: Info, stats: Stats | None = None) -> float | None:
    """None if nothing waits. Also None for a job queue without `stats`, which has the ages."""
    if info.kind != "jobs":
        return max((party.age for party in info.waiters), default=None)
    keys = stats.keys.values() if stats else ()
    return max((key.oldest_wait for key in keys if key.waiting), default=None)


def longest_hold(info: Info) -> float:
    return max((party.age for party in info.holders), default=0.0)


def _row(info: Info, stats: Stats | None) -> Row:
    holders, waiting, longest = info.holders, backlog(info), longest_wait(info, stats)
    others = f" +{len(holders) - 1:,}" if len(holders) > 1 else ""
    return (
        escape(info.name),
        escape(info.kind),
        state(info),
        who(min(holders, key=lambda party: party.cooling_down)) + others if holders else "-",
        span(longest_hold(info)) if holders else "-",
        f"{waiting:,}" if waiting else "-",
        "-" if longest is None else span(longest),
        _cooldown(split_cooling(holders)[1]),
    )


def _key_rows(info: Info, stats: Stats) -> Iterator[Row]:
    _, cooling = split_cooling(info.holders)
    for name, key in busiest_keys(stats, _MAX_KEY_ROWS):
        own = [party for party in cooling if party.key == name]
        running = _running(max(key.running - len(own), 0), key.permits) + and_cooling(own)
        queue = (f"{key.waiting:,}", span(key.oldest_wait)) if key.waiting else ("-", "-")
        yield (f"  {key_name(name)}", "key", running, "", "", *queue, _cooldown(own))
    if (rest := len(stats.keys) - _MAX_KEY_ROWS) > 0:
        yield (f"  +{counted(rest, 'key')}", "", "", "", "", "", "", "")


def rows(info: Info, stats: Stats | None = None) -> list[Row]:
    return [_row(info, stats), *(_key_rows(info, stats) if stats else ())]


def overview(lines: Sequence[Row], width: int | None, *, whole_names: bool) -> Iterator[str]:
    columns = (
        Column("NAME", style="cyan", min_width=16, never_cut=whole_names),
        Column("KIND", drop_rank=3),
        Column("STATE", style="green", min_width=12, drop_rank=1),
        Column("HOLDER", min_width=14, drop_rank=2),
        Column("HELD", right=True, drop_rank=4),
        Column("WAITING", right=True, style="yellow"),
        Column("LONGEST", right=True, style="yellow", drop_rank=5),
    )
    # The cooldown has its own column, because STATE may be cut and a cut time would mislead.
    if any(line[-1] not in ("", "-") for line in lines):
        return table((*columns, Column("COOLDOWN", right=True)), lines, width)
    return table(columns, [line[:-1] for line in lines], width)


def _with_places(group: Sequence[Party]) -> Iterator[tuple[int, Party]]:
    """Each party with its place in the queue. At a gate, each key has a queue of its own."""
    lengths = Counter[str | None]()
    for party in group:
        lengths[party.key] += 1
        yield lengths[party.key], party


def _state(holder: Party) -> str:
    return f"cooling down, {time_left([holder])} left" if holder.cooling_down else "held"


def party_table(group: Sequence[Party], width: int | None, *, holding: bool) -> Iterator[str]:
    keyed = any(party.key is not None for party in group)
    cooling = any(party.cooling_down for party in group)
    columns = (
        Column("TOKEN", drop_rank=2) if holding else Column("PLACE", right=True),
        *([Column("KEY", min_width=10)] if keyed else []),
        Column("PROCESS", style="cyan", min_width=16),
        Column("THREAD", min_width=10, drop_rank=3),
        Column("OWNER", min_width=9, drop_rank=4),
        Column("PRIORITY", right=True, drop_rank=1)
        if keyed and not holding
        else Column("MODE", drop_rank=1),
        Column("COUNT", right=True, drop_rank=6),
        Column("HELD" if holding else "WAITED", right=True),
        Column("LEASE", right=True, drop_rank=5),
        *([Column("STATE", style="green")] if cooling else []),
    )
    rows = [
        (
            str(party.token if holding else place),
            *([key_name(party.key or "")] if keyed else []),
            process(party),
            escape(party.thread),
            "-" if party.cooling_down else escape(party.owner),
            str(party.priority) if keyed and not holding else escape(party.mode),
            f"{party.count:,}",
            span(party.age),
            "-" if party.cooling_down else span(party.expires_in),
            *([_state(party)] if cooling else []),
        )
        for place, party in _with_places(group)
    ]
    return table(columns, rows, width)


def busiest_keys(stats: Stats, count: int) -> list[tuple[str, KeyStats]]:
    return heapq.nlargest(
        count,
        stats.keys.items(),
        key=lambda item: (item[1].waiting, item[1].oldest_wait, item[1].running),
    )


def key_table(
    stats: Stats, holders: Sequence[Party], count: int, width: int | None
) -> Iterator[str]:
    cooling = Counter(party.key for party in holders if party.cooling_down)
    columns = (
        Column("KEY", style="cyan", min_width=12),
        Column("RUNNING", right=True, style="green"),
        *([Column("COOLING", right=True)] if cooling else []),
        Column("WAITING", right=True, style="yellow"),
        Column("LONGEST", right=True, style="yellow", drop_rank=1),
        Column("PERMITS", right=True, drop_rank=2),
        Column("WEIGHT", right=True, drop_rank=3),
    )
    rows = [
        (
            key_name(name),
            f"{max(key.running - cooling[name], 0):,}",
            *([f"{cooling[name]:,}"] if cooling else []),
            f"{key.waiting:,}",
            span(key.oldest_wait) if key.waiting else "-",
            limit(key.permits),
            f"{key.weight:,}",
        )
        for name, key in busiest_keys(stats, count)
    ]
    return table(columns, rows, width)
