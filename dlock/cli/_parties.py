"""Holders or waiters in a table, for `show` and `break`."""

from collections.abc import Iterator, Sequence

from dlock import Party
from dlock.cli._table import Column, table
from dlock.cli._text import plain, process, span


def parties(them: Sequence[Party], width: int | None, *, holding: bool) -> Iterator[str]:
    columns = (
        Column("TOKEN", drop=2) if holding else Column("PLACE", right=True),
        Column("PROCESS", style="cyan", least=16),
        Column("THREAD", least=10, drop=3),
        Column("OWNER", least=9, drop=4),
        Column("MODE", drop=1),
        Column("COUNT", right=True, drop=6),
        Column("HELD" if holding else "WAITED", right=True),
        Column("LEASE", right=True, drop=5),
    )
    rows = [
        (
            str(party.token if holding else place),
            process(party),
            plain(party.thread),
            plain(party.owner),
            plain(party.mode),
            f"{party.count:,}",
            span(party.age),
            span(party.expires_in),
        )
        for place, party in enumerate(them, 1)
    ]
    return table(columns, rows, width)
