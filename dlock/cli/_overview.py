"""A name in one line, for `ls` and `top`, which adds lines for its busiest keys."""

from collections.abc import Iterator, Sequence

from dlock import Info, Party, Stats
from dlock.cli._cooling import split, time_left
from dlock.cli._keys import busiest
from dlock.cli._scheduled import KINDS, waiting
from dlock.cli._table import Column, table
from dlock.cli._text import counted, key_name, plain, span, who

Row = tuple[str, ...]

_MOST_KEYS = 5  # so that one name does not push the others off the screen


def _running(count: int, permits: object) -> str:
    if permits == 0:
        return f"paused, {count:,} running" if count else "paused"
    return f"{count:,} running" if permits is None else f"{count:,}/{permits:,} running"


def _and_cooling(cooling: Sequence[Party]) -> str:
    return f", {len(cooling):,} cooling down" if cooling else ""


def _cooldown(cooling: Sequence[Party]) -> str:
    return time_left(cooling) if cooling else "-"


def state(info: Info) -> str:
    live, cooling = split(info.holders)
    if cooling and not live and info.kind == "lock":
        return "cooling down"
    return _live_state(info, live) + _and_cooling(cooling)


def _live_state(info: Info, holders: Sequence[Party]) -> str:
    facts = info.state
    if info.kind in KINDS:
        idle = f", {len(info.waiters):,} idle" if info.kind == "jobs" and info.waiters else ""
        return _running(len(holders), facts.get("permits")) + idle
    if info.kind == "semaphore":
        return f"{sum(party.count for party in holders):,}/{facts.get('permits', 0):,} permits"
    if info.kind == "latch":
        return f"{facts['count']:,} to go" if facts.get("count") else "open"
    if info.kind == "barrier":
        arrived = len(holders) + len(info.waiters)
        return "broken" if facts.get("broken") else f"{arrived:,}/{facts.get('parties', 0):,} here"
    if info.kind == "election":
        value = plain(str(facts.get("value", "")))
        return (f"led by {value}" if value else "led") if holders else "no leader"
    if not holders:
        return "free"
    if any(party.mode == "exclusive" for party in holders):
        return "held"
    return counted(len(holders), "reader")


def longest_wait(info: Info, stats: Stats | None = None) -> float | None:
    """None if nothing waits, or if jobs do and there are no `stats` to tell their age."""
    if info.kind != "jobs":
        return max((party.age for party in info.waiters), default=None)
    keys = stats.keys.values() if stats else ()
    return max((key.oldest_wait for key in keys if key.waiting), default=None)


def longest_hold(info: Info) -> float:
    return max((party.age for party in info.holders), default=0.0)


def _row(info: Info, stats: Stats | None) -> Row:
    holders, backlog, longest = info.holders, waiting(info), longest_wait(info, stats)
    others = f" +{len(holders) - 1:,}" if len(holders) > 1 else ""
    return (
        plain(info.name),
        plain(info.kind),
        state(info),
        who(min(holders, key=lambda party: party.cooling_down)) + others if holders else "-",
        span(longest_hold(info)) if holders else "-",
        f"{backlog:,}" if backlog else "-",
        "-" if longest is None else span(longest),
        _cooldown(split(holders)[1]),
    )


def _key_rows(info: Info, stats: Stats) -> Iterator[Row]:
    _, cooling = split(info.holders)
    for name, key in busiest(stats, _MOST_KEYS):
        own = [party for party in cooling if party.key == name]
        running = _running(max(key.running - len(own), 0), key.permits) + _and_cooling(own)
        queue = (f"{key.waiting:,}", span(key.oldest_wait)) if key.waiting else ("-", "-")
        yield (f"  {key_name(name)}", "key", running, "", "", *queue, _cooldown(own))
    if (rest := len(stats.keys) - _MOST_KEYS) > 0:
        yield (f"  +{counted(rest, 'key')}", "", "", "", "", "", "", "")


def rows(info: Info, stats: Stats | None = None) -> list[Row]:
    return [_row(info, stats), *(_key_rows(info, stats) if stats else ())]


def overview(lines: Sequence[Row], width: int | None, *, whole_names: bool) -> Iterator[str]:
    columns = (
        Column("NAME", style="cyan", least=16, whole=whole_names),
        Column("KIND", drop=3),
        Column("STATE", style="green", least=12, drop=1),
        Column("HOLDER", least=14, drop=2),
        Column("HELD", right=True, drop=4),
        Column("WAITING", right=True, style="yellow"),
        Column("LONGEST", right=True, style="yellow", drop=5),
    )
    # A column of its own, since a time that was cut along with the state would mislead.
    if any(line[-1] not in ("", "-") for line in lines):
        return table((*columns, Column("COOLDOWN", right=True)), lines, width)
    return table(columns, [line[:-1] for line in lines], width)
