"""The keys of a gate or a job queue, for `show` and `top`."""

import heapq
from collections import Counter
from collections.abc import Iterator, Sequence

from dlock import KeyStats, Party, Stats
from dlock.cli._table import Column, table
from dlock.cli._text import key_name, limit, span


def busiest(stats: Stats, most: int) -> list[tuple[str, KeyStats]]:
    return heapq.nlargest(
        most, stats.keys.items(), key=lambda it: (it[1].waiting, it[1].oldest_wait, it[1].running)
    )


def keys(stats: Stats, holders: Sequence[Party], most: int, width: int | None) -> Iterator[str]:
    cooling = Counter(party.key for party in holders if party.cooling_down)
    columns = (
        Column("KEY", style="cyan", least=12),
        Column("RUNNING", right=True, style="green"),
        *([Column("COOLING", right=True)] if cooling else []),
        Column("WAITING", right=True, style="yellow"),
        Column("LONGEST", right=True, style="yellow", drop=1),
        Column("PERMITS", right=True, drop=2),
        Column("WEIGHT", right=True, drop=3),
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
        for name, key in busiest(stats, most)
    ]
    return table(columns, rows, width)
