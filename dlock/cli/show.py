"""``dlock show``: one name in full."""

from collections.abc import Iterator

import click

from dlock import Info
from dlock.cli import _arguments, _json
from dlock.cli._errors import redact
from dlock.cli._options import Target, server_options
from dlock.cli._output import EXIT_NO, paint, remark, width, write
from dlock.cli._overview import state
from dlock.cli._parties import parties
from dlock.cli._text import counted, plain


@click.command("show")
@_arguments.name
@_json.option
@server_options()
def command(name: str, as_json: bool, target: Target) -> None:
    """Show who holds NAME, and who waits for it, in order.

    LEASE is what is left of it unless it is renewed. Exits with 1 if NAME is not in use.
    """
    with target.connect() as client:
        info = client.info(name)
    if as_json:
        _json.write_object(_json.info(info) if info else None)
    elif info:
        write(_lines(info))
    else:
        remark(f"{plain(redact(name))} is not in use in the namespace {plain(target.namespace)}.")
    if not info:
        raise click.exceptions.Exit(EXIT_NO)


def _lines(info: Info) -> Iterator[str]:
    yield f"{paint(plain(info.name), 'bold')}: {plain(info.kind)}, {state(info)}"
    sections = [(info.holders, "holder", ""), (info.waiters, "waiter", "")]
    for name, waiters in sorted(info.conditions.items()):
        sections.append((waiters, "waiter", f" on the condition {plain(name)}"))
    for them, noun, where in sections:
        if them:
            yield ""
            yield counted(len(them), noun) + where
            yield from parties(them, width(), holding=them is info.holders)
