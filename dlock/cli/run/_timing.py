"""Times as they are typed, and how a lease is divided up."""

import math
import re
import time
from collections.abc import Callable
from typing import NamedTuple, Self

import click

_UNITS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}


def now() -> float:
    """The same in every process, and like a lease it runs on while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


def _spell(seconds: float) -> str:
    return f"{seconds / 86400:g}d" if seconds >= 86400 else f"{seconds:g}s"


def duration(least: float = 0, most: float = math.inf) -> Callable[[str], float]:
    """The type of an option."""

    def time(typed: str) -> float:  # --help shows this name
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)(ms|s|m|h|d|)", typed)
        if not match:
            raise click.BadParameter(f"{typed!r} is not a time like 90, 1.5s, 500ms or 2m.")
        seconds = float(match[1]) * _UNITS[match[2]]
        if not least <= seconds <= most:
            raise click.BadParameter(f"it must be from {_spell(least)} to {_spell(most)}.")
        return seconds

    return time


class Timing(NamedTuple):
    lease: float
    grace: float

    @classmethod
    def choose(cls, lease: float, grace: float | None) -> Self:
        if grace is None:
            return cls(lease, min(lease / 4, 10))
        # A renewal is due with two thirds of the lease left, and needs time before TERM is.
        if grace > lease / 2:
            raise click.UsageError(
                f"--grace {_spell(grace)} does not fit in a lease of {_spell(lease)}: "
                f"give --lease {_spell(grace * 2)} or more."
            )
        return cls(lease, grace)

    @property
    def margin(self) -> float:
        """How long before the end of the lease KILL is sent, since dying takes time too."""
        return min(self.lease / 20, 0.5)

    @property
    def notice(self) -> float:
        """How long before the end of the lease TERM is sent."""
        return self.grace + self.margin

    @property
    def tick(self) -> float:
        """How often to look for a renewal, of which a grant gives no sign."""
        return min(self.lease / 50, 0.5)
