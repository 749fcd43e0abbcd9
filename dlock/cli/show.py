"""``dlock show``: one name in full."""

from collections.abc import Iterator

import click

from dlock import Info, Stats
from dlock.cli import _arguments, _json, _scheduled
from dlock.cli._cooling import headcount
from dlock.cli._errors import redact
from dlock.cli._keys import keys
from dlock.cli._options import Target, server_options
from dlock.cli._output import EXIT_NO, paint, remark, width, write
from dlock.cli._overview import state
from dlock.cli._parties import parties
from dlock.cli._text import counted, limit, plain

_MOST = 20  # rows in each table of a gate or job queue, where a flood is nothing unusual


@click.command("show")
@_arguments.name
@_json.option
@server_options()
def command(name: str, as_json: bool, target: Target) -> None:
    """Show who holds NAME, and who waits for it, in order.

    A gate or job queue also shows its limits and its busiest keys. LEASE is what is left of it
    unless it is renewed. Exits with 1 if NAME is not in use.
    """
    with target.connect() as client:
        info = client.info(name)
        stats = _scheduled.stats(client, info) if info else None
    if as_json:
        _json.write_object(_json.detailed(info, stats) if info else None)
    elif info:
        write(_lines(info, stats))
    else:
        remark(f"{plain(redact(name))} is not in use in the namespace {plain(target.namespace)}.")
    if not info:
        raise click.exceptions.Exit(EXIT_NO)


def _rest(total: int) -> Iterator[str]:
    if total > _MOST:
        yield paint(f"and {total - _MOST:,} more, which --json lists", "dim")


def _figures(info: Info, stats: Stats) -> Iterator[str]:
    yield (
        f"permits {limit(stats.permits)}, per-key {limit(stats.per_key)}, rate {limit(stats.rate)}"
    )
    if stats.keys:
        yield ""
        yield f"{counted(len(stats.keys), 'busy key')}, {stats.waiting:,} waiting"
        yield from keys(stats, info.holders, _MOST, width())
        yield from _rest(len(stats.keys))


def _lines(info: Info, stats: Stats | None) -> Iterator[str]:
    yield f"{paint(plain(info.name), 'bold')}: {plain(info.kind)}, {state(info)}"
    if stats:
        yield from _figures(info, stats)
    waiter = "idle worker" if info.kind == "jobs" else "waiter"
    sections = [
        (info.holders, headcount(info.holders)),
        (info.waiters, counted(len(info.waiters), waiter)),
    ]
    for name, them in sorted(info.conditions.items()):
        sections.append((them, f"{counted(len(them), 'waiter')} on the condition {plain(name)}"))
    for them, heading in sections:
        if them:
            yield ""
            yield heading
            shown = them[:_MOST] if stats else them
            yield from parties(shown, width(), holding=them is info.holders)
            if stats:
                yield from _rest(len(them))
