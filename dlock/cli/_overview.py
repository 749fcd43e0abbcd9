"""A name in one line, for `ls` and `top`."""

from collections.abc import Iterator, Sequence

from dlock import Info
from dlock.cli._table import Column, table
from dlock.cli._text import counted, plain, span, who


def state(info: Info) -> str:
    facts, holders = info.state, info.holders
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


def longest_wait(info: Info) -> float:
    return max((party.age for party in info.waiters), default=0.0)


def longest_hold(info: Info) -> float:
    return max((party.age for party in info.holders), default=0.0)


def _row(info: Info) -> tuple[str, ...]:
    holders, waiters = info.holders, info.waiters
    others = f" +{len(holders) - 1:,}" if len(holders) > 1 else ""
    return (
        plain(info.name),
        plain(info.kind),
        state(info),
        who(holders[0]) + others if holders else "-",
        span(longest_hold(info)) if holders else "-",
        f"{len(waiters):,}" if waiters else "-",
        span(longest_wait(info)) if waiters else "-",
    )


def overview(infos: Sequence[Info], width: int | None, *, whole_names: bool) -> Iterator[str]:
    columns = (
        Column("NAME", style="cyan", least=16, whole=whole_names),
        Column("KIND", drop=3),
        Column("STATE", style="green", least=12, drop=1),
        Column("HOLDER", least=14, drop=2),
        Column("HELD", right=True, drop=4),
        Column("WAITING", right=True, style="yellow"),
        Column("LONGEST", right=True, style="yellow", drop=5),
    )
    return table(columns, [_row(info) for info in infos], width)
