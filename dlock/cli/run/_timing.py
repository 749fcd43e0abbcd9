"""The clock, and how a lease is divided up."""

import time
from typing import NamedTuple, Self

import click

from dlock.cli._duration import spell


def now() -> float:
    """The same in every process, and like a lease it runs on while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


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
                f"--grace {spell(grace)} does not fit in a lease of {spell(lease)}: "
                f"give --lease {spell(grace * 2)} or more."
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
