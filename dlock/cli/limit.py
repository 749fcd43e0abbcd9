"""``dlock limit``: see and change the stored limits of a gate or a job queue."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import click

from dlock import Client, Gate, Jobs, Stats
from dlock.cli import _gates, _json
from dlock.cli._options import Target, check_key, name_argument, rate, server_options
from dlock.cli._output import redact, width, write
from dlock.cli._table import Column, table
from dlock.cli._text import NO_LIMIT, Rate, escape, key_name, limit


def _or_none(convert: Callable[[str], object]) -> Callable[[str], object]:
    """Also accept "none". It stays a string, because None means that the option was left out."""
    return lambda typed: typed if typed == NO_LIMIT else convert(typed)


def _count(typed: str) -> int:
    if not typed.isdecimal():
        raise click.BadParameter(f'{typed!r} is not a number from 0, or the word "{NO_LIMIT}".')
    return int(typed)


@click.command("limit")
@name_argument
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
@click.option("--key", metavar="KEY", callback=check_key, help="Deal with this key alone.")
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
        setting: None if value == NO_LIMIT else value
        for setting, value in typed.items()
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
    if kind not in _gates.KINDS:
        raise click.ClickException(
            f"{escape(redact(name))} is of the kind {escape(kind)}, not a gate or a job queue"
        )
    return _gates.handle(client, name, kind)


def _stored(stored: Mapping[str, int | Rate | None], setting: str) -> str:
    return limit(stored[setting]) if setting in stored else "-"


def _lines(stats: Stats) -> Iterator[str]:
    in_force = {"permits": stats.permits, "per_key": stats.per_key, "rate": stats.rate}
    yield from table(
        (Column("LIMIT"), Column("IN FORCE", right=True), Column("STORED", right=True)),
        [
            (setting.replace("_", "-"), limit(value), _stored(stats.stored, setting))
            for setting, value in in_force.items()
        ],
        width(),
    )
    if stats.stored_keys:
        yield ""
        yield from table(
            (
                Column("KEY", style="cyan", min_width=12, never_cut=True),
                Column("PERMITS", right=True),
                Column("WEIGHT", right=True),
            ),
            [
                (key_name(key), _stored(own, "permits"), _stored(own, "weight"))
                for key, own in stats.stored_keys.items()
            ],
            width(),
        )
