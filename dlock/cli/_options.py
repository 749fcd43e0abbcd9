"""The options that say which server a command talks to."""

from collections.abc import Callable
from typing import Any, TypeVar

import click

import dlock

_F = TypeVar("_F", bound=Callable[..., object])


def server_options(default: str = "$DLOCK_URL, $REDIS_URL, localhost") -> Callable[[_F], _F]:
    """Add --url and --namespace. `default` tells --help what happens without a URL."""
    url = click.option("--url", metavar="URL", help=f"The Redis server.  [default: {default}]")
    namespace = click.option(
        "--namespace", metavar="NAME", default="dlock", show_default=True, help="The key prefix."
    )
    return lambda command: url(namespace(command))


def connect(url: str | None, namespace: str, **options: Any) -> dlock.Client:
    """Make the client that the options describe. A value that it refuses is bad usage."""
    try:
        return dlock.Client(url, namespace=namespace, **options)
    except ValueError as error:
        raise click.UsageError(str(error)) from error
