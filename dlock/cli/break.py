"""``dlock break``: take a name from its holders."""

import sys

import click

from dlock import Client, Party
from dlock.cli import _json
from dlock.cli._gates import backlog
from dlock.cli._options import Target, name_argument, server_options
from dlock.cli._output import EXIT_NO, redact, width, write, write_stderr
from dlock.cli._text import counted, escape
from dlock.cli._views import party_table

_WARNING = (
    "A holder is told at once, but nothing stops its work: "
    "it may overlap with the next one's, unless tokens are checked."
)


@click.command("break")
@name_argument
@click.option("-y", "--yes", is_flag=True, help="Do not ask. Needed without a terminal.")
@click.option(
    "--up-to",
    metavar="TOKEN",
    type=click.IntRange(1, 2**63 - 1),
    help="Spare holders with a higher token.",
)
@_json.option
@server_options()
def command(name: str, yes: bool, up_to: int | None, as_json: bool, target: Target) -> None:
    """Take a lock, semaphore, election, gate or job queue from its holders, and serve its queue.

    It shows the holders and asks first. Whoever takes over in the meantime is spared. A holder is
    told at once, but its work is not stopped. A job goes back in line, and runs again. Exits with
    1 if nothing was broken.
    """
    with target.connect() as client:
        broken = _break(client, name, up_to, yes)
    if as_json:
        _json.write_object({"name": name, "broken": _json.parties(broken)})
    elif broken:
        write([f"Took {escape(name)} from {counted(len(broken), 'holder')}."])
        if yes:  # without --yes, the question has just shown the holders
            write(party_table(broken, width(), holding=True))
    if not broken:
        raise click.exceptions.Exit(EXIT_NO)


def _break(client: Client, name: str, up_to: int | None, yes: bool) -> list[Party]:
    info, shown = client.info(name), escape(redact(name))
    if info and info.kind in ("latch", "barrier"):
        return _nothing_broken(f"{shown} is a {info.kind}, which nobody holds.")
    if not (info and info.holders):
        return _nothing_broken(f"{shown} is not held.")
    holders = [party for party in info.holders if up_to is None or (party.token or 0) <= up_to]
    if not holders:
        return _nothing_broken(f"Every holder of {shown} has a token above {up_to}.")
    if not yes:
        waiting = counted(backlog(info), "waiting job" if info.kind == "jobs" else "waiter")
        write_stderr(f"{shown} has {waiting}, and is held by:")
        write_stderr("\n".join(party_table(holders, width(sys.stderr), holding=True)))
        if info.kind == "jobs":
            write_stderr("Their jobs will go back in line, and run again.")
        if not _confirm():
            return _nothing_broken("Left as it is.")
    # Tokens only grow, so this spares whoever came after the holders that were seen.
    broken = client.break_lock(name, up_to=holders[-1].token)
    return broken or _nothing_broken(
        f"{shown} was let go in the meantime, and any new holder is spared."
    )


def _confirm() -> bool:
    # With stderr sent elsewhere, the question would wait unseen.
    if not (sys.stdin and sys.stdin.isatty() and sys.stderr.isatty()):
        raise click.UsageError("there is no terminal to ask on: give --yes to break it")
    click.echo(f"\n{click.wrap_text(_WARNING, width(sys.stderr) or 80)}", err=True)
    click.echo("Break it? [y/N] ", nl=False, err=True)
    answer = sys.stdin.buffer.readline()
    if not answer.endswith(b"\n"):
        write_stderr("")
    return answer.strip().lower() in (b"y", b"yes")


def _nothing_broken(why: str) -> list[Party]:
    write_stderr(f"{why} Nothing was broken.")
    return []
