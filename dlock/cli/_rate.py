"""Rates as they are typed: COUNT/TIME."""

import re

import click

from dlock.cli._duration import duration

Rate = tuple[int, float]

_PERIOD = duration(0.1, 365 * 86400)


def rate(typed: str) -> Rate:
    """The type of an option."""
    match = re.fullmatch(r"(\d{1,10})/([\d.]*)(ms|s|m|h|d|)", typed)
    if not (match and (match[2] or match[3])):
        raise click.BadParameter(f"{typed!r} is not a rate like 600/1m or 10/s.")
    try:
        return int(match[1]), _PERIOD((match[2] or "1") + match[3])
    except click.BadParameter as error:
        raise click.BadParameter(f"its period is wrong: {error.message}") from None


def spell_rate(it: Rate) -> str:
    count, period = it
    for unit, size in (("d", 86400), ("h", 3600), ("m", 60)):
        if period % size == 0:
            return f"{count}/{period / size:.0f}{unit}"
    return f"{count}/{period:.12g}s"
