"""What several commands read from the command line: names, times, rates, and the server to use.

A bad value is refused here, so that it is a usage error and not an exception from the library.
"""

import functools
import math
import os
import re
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal

import click

import dlock
from dlock.cli._text import Rate

WEEK = 7 * 86400

_MAX_NAME_BYTES = 1024
_UNITS = {"ms": 0.001, "": 1, "s": 1, "m": 60, "h": 3600, "d": 86400}

_Command = Callable[..., None]


def _check_length(ctx: click.Context, param: click.Parameter, value: str) -> str:
    if not 1 <= len(value.encode("utf-8", "surrogatepass")) <= _MAX_NAME_BYTES:
        raise click.BadParameter(f"it must be 1 to {_MAX_NAME_BYTES:,} bytes long")
    return value


def check_key(ctx: click.Context, param: click.Parameter, value: str | None) -> str | None:
    """The callback of --key. The empty key is the default one."""
    return value and _check_length(ctx, param, value)


name_argument = click.argument("name", callback=_check_length)
pattern_argument = click.argument("pattern", default="*", callback=_check_length)


def format_duration(seconds: float) -> str:
    return f"{seconds / 86400:g}d" if seconds >= 86400 else f"{seconds:g}s"


def duration(
    minimum: float = 0, maximum: float = math.inf, alternative: str = ""
) -> Callable[[str], float]:
    """A click type that turns a time such as 500ms into seconds.

    `alternative` names what else the option accepts, for the error message.
    """

    def parse(typed: str) -> float:
        match = re.fullmatch(r"(\d+\.?\d*|\.\d+)(ms|s|m|h|d|)", typed)
        if not match:
            raise click.BadParameter(
                f"{typed!r} is not {alternative}a time like 90, 1.5s, 500ms or 2m."
            )
        seconds = float(match[1]) * _UNITS[match[2]]
        if not minimum <= seconds <= maximum:
            raise click.BadParameter(
                f"it must be from {format_duration(minimum)} to {format_duration(maximum)}."
            )
        return seconds

    return parse


def rate(typed: str) -> Rate:
    """A click type for COUNT/TIME, such as 600/1m or 10/s."""
    match = re.fullmatch(r"(\d{1,10})/([\d.]*)(ms|s|m|h|d|)", typed)
    if not (match and (match[2] or match[3])):
        raise click.BadParameter(f"{typed!r} is not a rate like 600/1m or 10/s.")
    try:
        return int(match[1]), duration(0.1, 365 * 86400)((match[2] or "1") + match[3])
    except click.BadParameter as error:
        raise click.BadParameter(f"its period is wrong: {error.message}") from None


@dataclass(frozen=True)
class Target:
    """The server that a command talks to, and the client's settings."""

    url: str | None
    namespace: str
    replicas: int | None
    restart_grace: float | Literal[True] | None

    def connect(self, **options: Any) -> dlock.Client:
        """Make a client. A setting that the client refuses is a usage error."""
        refuse_memory(*self._url_and_source())
        try:
            return dlock.Client(
                self.url,
                namespace=self.namespace,
                replicas=self.replicas,
                restart_grace=self.restart_grace,
                **options,
            )
        except ValueError as error:
            from_environment = self.namespace == os.getenv("DLOCK_NAMESPACE")
            source = (
                "DLOCK_NAMESPACE: "
                if from_environment and str(error).startswith("namespace")
                else ""
            )
            raise click.UsageError(f"{source}{error}") from error

    def _url_and_source(self) -> tuple[str, str]:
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
    """The click type of --restart-grace.

    One lease is asked for with a word, because an option whose value is optional would swallow
    the NAME after it.
    """
    return typed == "lease" or duration(0, WEEK, 'the word "lease", or ')(typed)


def server_options(
    default: str = "$DLOCK_URL, $REDIS_URL, localhost",
) -> Callable[[_Command], _Command]:
    """Add the options that make up the argument `target`. --help shows `default` for --url."""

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
        def with_target(
            url: str | None,
            namespace: str,
            replicas: int | None,
            restart_grace: float | Literal[True] | None,
            **others: object,
        ) -> None:
            command(target=Target(url, namespace, replicas, restart_grace), **others)

        return with_target

    return decorate
