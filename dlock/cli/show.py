"""``dlock show``: one name in full."""

from collections.abc import Iterator

import click

from dlock import Info, Stats
from dlock.cli import _gates, _json
from dlock.cli._options import Target, name_argument, server_options
from dlock.cli._output import EXIT_NO, paint, redact, width, write, write_stderr
from dlock.cli._text import count_holders, counted, escape, limit
from dlock.cli._views import key_table, party_table, state

_MAX_ROWS = 20  # in each table of a gate or job queue, where very long queues are normal


@click.command("show")
@name_argument
@_json.option
@server_options()
def command(name: str, as_json: bool, target: Target) -> None:
    """Show who holds NAME, and who waits for it, in order.

    A gate or job queue also shows its limits and its busiest keys. LEASE is what is left of it
    unless it is renewed. Exits with 1 if NAME is not in use.
    """
    with target.connect() as client:
        info = client.info(name)
        stats = _gates.stats(client, info) if info else None
    if as_json:
        _json.write_object(_json.detailed(info, stats) if info else None)
    elif info:
        write(_lines(info, stats))
    else:
        write_stderr(
            f"{escape(redact(name))} is not in use in the namespace {escape(target.namespace)}."
        )
    if not info:
        raise click.exceptions.Exit(EXIT_NO)


def _more_line(total: int) -> Iterator[str]:
    if total > _MAX_ROWS:
        yield paint(f"and {total - _MAX_ROWS:,} more, which --json lists", "dim")


def _limits_and_keys(info: Info, stats: Stats) -> Iterator[str]:
    yield (
        f"permits {limit(stats.permits)}, per-key {limit(stats.per_key)}, rate {limit(stats.rate)}"
    )
    if stats.keys:
        yield ""
        yield f"{counted(len(stats.keys), 'busy key')}, {stats.waiting:,} waiting"
        yield from key_table(stats, info.holders, _MAX_ROWS, width())
        yield from _more_line(len(stats.keys))


def _lines(info: Info, stats: Stats | None) -> Iterator[str]:
    yield f"{paint(escape(info.name), 'bold')}: {escape(info.kind)}, {state(info)}"
    if stats:
        yield from _limits_and_keys(info, stats)
    waiter = "idle worker" if info.kind == "jobs" else "waiter"
    sections = [
        (info.holders, count_holders(info.holders)),
        (info.waiters, counted(len(info.waiters), waiter)),
    ]
    for name, group in sorted(info.conditions.items()):
        sections.append((group, f"{counted(len(group), 'waiter')} on the condition {escape(name)}"))
    for group, heading in sections:
        if group:
            yield ""
            yield heading
            shown = group[:_MAX_ROWS] if stats else group
            yield from party_table(shown, width(), holding=group is info.holders)
            if stats:
                yield from _more_line(len(group))
