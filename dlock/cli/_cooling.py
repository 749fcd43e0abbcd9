"""Holds that were released for later, as by --hold-at-least. Nobody is at work under them."""

from collections.abc import Iterable, Sequence

from dlock import Party
from dlock.cli._text import counted, span


def split(holders: Iterable[Party]) -> tuple[list[Party], list[Party]]:
    """The live ones, and those that are cooling down."""
    live: list[Party] = []
    cooling: list[Party] = []
    for party in holders:
        (cooling if party.cooling_down else live).append(party)
    return live, cooling


def time_left(cooling: Sequence[Party]) -> str:
    """From the first one's end to the last one's."""
    ends = [party.expires_in for party in cooling]
    first, last = span(min(ends)), span(max(ends))
    return last if first == last else f"{first} to {last}"


def headcount(holders: Iterable[Party]) -> str:
    live, cooling = split(holders)
    return counted(len(live), "holder") + (f", {len(cooling):,} cooling down" if cooling else "")
