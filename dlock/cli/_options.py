"""The options that say which server a command talks to, and on what terms."""

import functools
import os
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import click

import dlock
from dlock.cli._duration import WEEK, duration

_Command = Callable[..., None]


@dataclass(frozen=True)
class Target:
    url: str | None
    namespace: str
    replicas: int | None
    restart_grace: float | Literal[True] | None

    def connect(self, **options: Any) -> dlock.Client:
        """A value that the client refuses is bad usage."""
        refuse_memory(*self._source())
        try:
            return dlock.Client(
                self.url,
                namespace=self.namespace,
                replicas=self.replicas,
                restart_grace=self.restart_grace,
                **options,
            )
        except ValueError as error:
            inherited = self.namespace == os.getenv("DLOCK_NAMESPACE")
            source = "DLOCK_NAMESPACE: " if inherited and str(error).startswith("namespace") else ""
            raise click.UsageError(f"{source}{error}") from error

    def _source(self) -> tuple[str, str]:
        """The URL that the client will use, and where it was given."""
        if self.url is not None:
            return self.url, "--url"
        variable = "DLOCK_URL" if os.getenv("DLOCK_URL") else "REDIS_URL"
        return os.getenv(variable, ""), variable


def refuse_memory(url: str, source: str) -> None:
    if url.lstrip().lower().startswith("memory://"):
        raise click.UsageError(
            f"{source}: a memory:// server lives inside one process, so the command would share "
            "no lock with any other. Give the URL of a real server; `dlock serve` runs one."
        )


def time_or_lease(typed: str) -> float | Literal[True]:
    """A word, because an option whose value may be left out would swallow a NAME."""
    return typed == "lease" or duration(0, WEEK, 'the word "lease", or ')(typed)


def server_options(
    default: str = "$DLOCK_URL, $REDIS_URL, localhost",
) -> Callable[[_Command], _Command]:
    """Add the options, which reach the command as `target`. `default` is the URL's, for --help."""

    def decorate(command: _Command) -> _Command:
        @click.option("--url", metavar="URL", help=f"The Redis server.  [default: {default}]")
        @click.option(
            "--namespace",
            metavar="NAME",
            default="dlock",
            envvar="DLOCK_NAMESPACE",
            help="The key prefix. Give programs the same: they do not read the variable.  "
            "[default: $DLOCK_NAMESPACE, dlock]",
        )
        @click.option(
            "--replicas",
            metavar="N",
            type=click.IntRange(0),
            help="How many replicas must confirm a grant.  "
            "[default: all that are up under Sentinel or Cluster, or else none]",
        )
        @click.option(
            "--restart-grace",
            metavar="TIME|lease",
            type=time_or_lease,
            help="Take no lock from a server until it has been up this long, such as 30s, or for "
            "one lease.",
        )
        @functools.wraps(command)
        def gathered(
            url: str | None,
            namespace: str,
            replicas: int | None,
            restart_grace: float | Literal[True] | None,
            **others: object,
        ) -> None:
            command(target=Target(url, namespace, replicas, restart_grace), **others)

        return gathered

    return decorate
