"""The keys of a gate or a job queue, for `show` and `top`."""

import heapq
from collections.abc import Iterator

from dlock import KeyStats, Stats
from dlock.cli._table import Column, table
from dlock.cli._text import key_name, limit, span


def busiest(stats: Stats, most: int) -> list[tuple[str, KeyStats]]:
    return heapq.nlargest(
        most, stats.keys.items(), key=lambda it: (it[1].waiting, it[1].oldest_wait, it[1].running)
    )


def keys(stats: Stats, most: int, width: int | None) -> Iterator[str]:
    columns = (
        Column("KEY", style="cyan", least=12),
        Column("RUNNING", right=True, style="green"),
        Column("WAITING", right=True, style="yellow"),
        Column("LONGEST", right=True, style="yellow", drop=1),
        Column("PERMITS", right=True, drop=2),
        Column("WEIGHT", right=True, drop=3),
    )
    rows = [
        (
            key_name(name),
            f"{key.running:,}",
            f"{key.waiting:,}",
            span(key.oldest_wait) if key.waiting else "-",
            limit(key.permits),
            f"{key.weight:,}",
        )
        for name, key in busiest(stats, most)
    ]
    return table(columns, rows, width)
