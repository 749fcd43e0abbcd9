"""Which lock the options ask for."""

from dataclasses import dataclass

import click

import dlock
from dlock.cli._rate import Rate
from dlock.cli.run._obstacles import AnyLock


@dataclass(frozen=True)
class Choice:
    shared: bool
    exclusive: bool
    permits: int | None
    fair: bool
    owner: str | None
    gate: bool
    per_key: int | None
    rate: Rate | None
    key: str | None
    priority: int | None

    def __post_init__(self) -> None:
        for_gates = {
            "--per-key": self.per_key is not None,
            "--rate": self.rate is not None,
            "--key": self.key is not None,
            "--priority": self.priority is not None,
        }
        for_others = {
            "--shared": self.shared,
            "--exclusive": self.exclusive,
            "--owner": self.owner is not None,
            "--no-fair": not self.fair,
        }
        for option, given in (for_others if self.gate else for_gates).items():
            if given:
                raise click.UsageError(
                    f"{option} {'does not go with' if self.gate else 'needs'} --gate."
                )
        if self.shared + self.exclusive + (self.permits is not None) > 1:
            raise click.UsageError("Give only one of --shared, --exclusive and --permits.")

    @property
    def terms(self) -> dict[str, object]:
        """What the lock's `acquire` takes besides the usual."""
        return {"key": self.key or "", "priority": self.priority or 0} if self.gate else {}

    def make(self, client: dlock.Client, name: str, lease: float) -> AnyLock:
        try:
            if self.gate:
                return client.gate(
                    name, self.permits, per_key=self.per_key, rate=self.rate, lease=lease
                )
            if self.permits is not None:
                return client.semaphore(
                    name, self.permits, fair=self.fair, lease=lease, owner=self.owner
                )
            both = client.rwlock(name, fair=self.fair, lease=lease, owner=self.owner)
        except ValueError as error:
            raise click.UsageError(str(error)) from error
        return both.read if self.shared else both.write
