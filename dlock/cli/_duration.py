"""Times as they are typed."""

import math
import re
from collections.abc import Callable

import click

WEEK = 7 * 86400

_UNITS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def spell(seconds: float) -> str:
    return f"{seconds / 86400:g}d" if seconds >= 86400 else f"{seconds:g}s"


def duration(least: float = 0, most: float = math.inf, other: str = "") -> Callable[[str], float]:
    """The type of an option. `other` is what else the option takes, for the error."""

    def time(typed: str) -> float:  # --help shows this name
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)(ms|s|m|h|d|)", typed)
        if not match:
            raise click.BadParameter(f"{typed!r} is not {other}a time like 90, 1.5s, 500ms or 2m.")
        seconds = float(match[1]) * _UNITS[match[2]]
        if not least <= seconds <= most:
            raise click.BadParameter(f"it must be from {spell(least)} to {spell(most)}.")
        return seconds

    return time
