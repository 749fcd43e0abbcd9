"""Holders or waiters in a table, for `show` and `break`."""

from collections import Counter
from collections.abc import Iterator, Sequence

from dlock import Party
from dlock.cli._cooling import time_left
from dlock.cli._table import Column, table
from dlock.cli._text import key_name, plain, process, span


def _placed(them: Sequence[Party]) -> Iterator[tuple[int, Party]]:
    """At a gate, each key has a line of its own."""
    lengths = Counter[str | None]()
    for party in them:
        lengths[party.key] += 1
        yield lengths[party.key], party


def _state(holder: Party) -> str:
    return f"cooling down, {time_left([holder])} left" if holder.cooling_down else "held"


def parties(them: Sequence[Party], width: int | None, *, holding: bool) -> Iterator[str]:
    keyed = any(party.key is not None for party in them)
    cooling = any(party.cooling_down for party in them)
    columns = (
        Column("TOKEN", drop=2) if holding else Column("PLACE", right=True),
        *([Column("KEY", least=10)] if keyed else []),
        Column("PROCESS", style="cyan", least=16),
        Column("THREAD", least=10, drop=3),
        Column("OWNER", least=9, drop=4),
        Column("PRIORITY", right=True, drop=1) if keyed and not holding else Column("MODE", drop=1),
        Column("COUNT", right=True, drop=6),
        Column("HELD" if holding else "WAITED", right=True),
        Column("LEASE", right=True, drop=5),
        *([Column("STATE", style="green")] if cooling else []),
    )
    rows = [
        (
            str(party.token if holding else place),
            *([key_name(party.key or "")] if keyed else []),
            process(party),
            plain(party.thread),
            "-" if party.cooling_down else plain(party.owner),
            str(party.priority) if keyed and not holding else plain(party.mode),
            f"{party.count:,}",
            span(party.age),
            "-" if party.cooling_down else span(party.expires_in),
            *([_state(party)] if cooling else []),
        )
        for place, party in _placed(them)
    ]
    return table(columns, rows, width)
