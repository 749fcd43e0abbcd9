"""When the command gets TERM and KILL: before the end of the lease, or after --max-hold."""

import math
import time
from typing import NamedTuple, Self

import click

from dlock.cli._options import format_duration


def now() -> float:
    """A clock that all processes share and that, like a lease, runs while the machine sleeps."""
    return time.clock_gettime(getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))


class Timing(NamedTuple):
    lease: float
    grace: float  # between TERM and KILL
    max_hold: float  # from the command's start to TERM; infinite without --max-hold

    @classmethod
    def choose(cls, lease: float, grace: float | None, max_hold: float | None) -> Self:
        if grace is None:
            grace = min(lease / 4, 10)
        # A renewal starts with two thirds of the lease left, and must finish before TERM is due.
        if grace > lease / 2:
            raise click.UsageError(
                f"--grace {format_duration(grace)} does not fit in a lease of "
                f"{format_duration(lease)}: give --lease {format_duration(grace * 2)} or more."
            )
        return cls(lease, grace, max_hold or math.inf)

    @property
    def client_max_hold(self) -> float:
        """The library's `max_hold`, which gives the lock up without waiting for the command.

        It comes a lease after --max-hold, which leaves the time for TERM and KILL. It frees the
        lock if the supervisor cannot, as when the supervisor is stuck writing to a full stderr.
        """
        return self.max_hold + self.lease

    @property
    def kill_lead(self) -> float:
        """How long before the end of the lease KILL is sent, since dying takes time too."""
        return min(self.lease / 20, 0.5)

    @property
    def term_lead(self) -> float:
        """How long before the end of the lease TERM is sent."""
        return self.grace + self.kill_lead

    @property
    def poll_interval(self) -> float:
        """How often to check for a renewal, since a grant has no event for that."""
        return min(self.lease / 50, 0.5)
