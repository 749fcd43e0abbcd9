"""``dlock limit``: see and change the stored limits of a gate or a job queue."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import click

from dlock import Client, Gate, Jobs, Stats
from dlock.cli import _arguments, _json, _scheduled
from dlock.cli._errors import redact
from dlock.cli._options import Target, server_options
from dlock.cli._output import width, write
from dlock.cli._rate import rate
from dlock.cli._table import Column, table
from dlock.cli._text import NO_LIMIT, key_name, limit, plain


def _or_none(convert: Callable[[str], object]) -> Callable[[str], object]:
    """The word stays a word for now, since click gives None for an option that is left out."""
    return lambda typed: typed if typed == NO_LIMIT else convert(typed)


def _count(typed: str) -> int:
    if not typed.isdecimal():
        raise click.BadParameter(f'{typed!r} is not a number from 0, or the word "{NO_LIMIT}".')
    return int(typed)


@click.command("limit")
@_arguments.name
@click.option(
    "--permits",
    metavar="N|none",
    type=_or_none(_count),
    help="How many may run in all, or for --key. 0 pauses.",
)
@click.option(
    "--per-key", metavar="N|none", type=_or_none(_count), help="How many may run for each key."
)
@click.option(
    "--rate",
    metavar="COUNT/TIME|none",
    type=_or_none(rate),
    help="How many may start in that time, such as 600/1m.",
)
@click.option("--key", metavar="KEY", callback=_arguments.key, help="Deal with this key alone.")
@click.option("--weight", metavar="N", type=int, help="How many starts --key gets in a turn.")
@click.option("--reset", is_flag=True, help="Remove all stored limits, or those of --key.")
@_json.option
@server_options()
def command(
    name: str, key: str | None, reset: bool, as_json: bool, target: Target, **typed: object
) -> None:
    """Show the limits of the gate or job queue NAME, after storing any that are given.

    Stored limits take effect at once, override those that programs give, and last until --reset.
    Lowering one stops nothing that runs. "none" stores that there is no limit.

    \b
    Examples:
      dlock limit llm --permits 20 --rate 600/1m
      dlock limit llm --key acme --weight 3
      dlock limit llm --reset
    """
    limits: dict[str, Any] = {
        what: None if value == NO_LIMIT else value
        for what, value in typed.items()
        if value is not None
    }
    if reset and limits:
        raise click.UsageError("Give either --reset or limits to store.")
    if key is None and "weight" in limits:
        raise click.UsageError("--weight needs --key.")
    if key is not None and limits.keys() & {"per_key", "rate"}:
        raise click.UsageError("--key takes only --permits and --weight.")
    with target.connect() as client:
        handle = _handle(client, name)
        if reset:
            handle.reset(key=key)
        elif limits:
            try:
                handle.configure(key=key, **limits)
            except ValueError as error:
                raise click.UsageError(str(error)) from error
        stats = handle.stats()
    if key is not None:
        own = {key: stats.stored_keys[key]} if key in stats.stored_keys else {}
        stats = replace(stats, stored_keys=own)
    if as_json:
        _json.write_object({"name": name, **_json.limits(stats)})
    else:
        write(_lines(stats))


def _handle(client: Client, name: str) -> Gate | Jobs:
    info = client.info(name)
    kind = info.kind if info else "gate"  # an unused name's limits serve a later job queue too
    if kind not in _scheduled.KINDS:
        raise click.ClickException(
            f"{plain(redact(name))} is of the kind {plain(kind)}, not a gate or a job queue"
        )
    return _scheduled.handle(client, name, kind)


def _stored(stored: Mapping[str, int | tuple[int, float] | None], what: str) -> str:
    return limit(stored[what]) if what in stored else "-"


def _lines(stats: Stats) -> Iterator[str]:
    in_force = {"permits": stats.permits, "per_key": stats.per_key, "rate": stats.rate}
    yield from table(
        (Column("LIMIT"), Column("IN FORCE", right=True), Column("STORED", right=True)),
        [
            (what.replace("_", "-"), limit(value), _stored(stats.stored, what))
            for what, value in in_force.items()
        ],
        width(),
    )
    if stats.stored_keys:
        yield ""
        yield from table(
            (
                Column("KEY", style="cyan", least=12, whole=True),
                Column("PERMITS", right=True),
                Column("WEIGHT", right=True),
            ),
            [
                (key_name(key), _stored(own, "permits"), _stored(own, "weight"))
                for key, own in stats.stored_keys.items()
            ],
            width(),
        )
