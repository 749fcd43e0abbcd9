"""``dlock deadlocks``: owners that wait for each other."""

import time
from collections.abc import Iterator
from dataclasses import replace

import click

from dlock import Client, Info, Party
from dlock.cli import _json
from dlock.cli._options import Target, server_options
from dlock.cli._output import EXIT_NO, paint, write
from dlock.cli._text import counted, plain, span, who
from dlock.cli._waitfor import Step, knots

PAUSE = 0.5  # between the looks, so that a short try-and-back-off is not reported
_FEW = 1000  # beyond this many names, another scan is quicker than a request for each


@click.command("deadlocks")
@_json.option
@server_options()
def command(as_json: bool, target: Target) -> None:
    """Find owners that wait for each other's locks or elections.

    A cycle is reported only if the same holds and waits still stand at a second look. Waits for
    semaphores, gates, jobs, conditions, latches and barriers are not followed. Exits with 1 if
    there is a cycle.
    """
    with target.connect() as client:
        infos = client.infos()
        cycles = _confirmed(client, infos)
    if as_json:
        _json.write_list({"cycle": [_shape(step) for step in cycle]} for cycle in cycles)
    elif cycles:
        write(_lines(cycles))
    else:
        write([f"No deadlock among {counted(len(infos), 'name')} in use."])
    if cycles:
        raise click.exceptions.Exit(EXIT_NO)


def _confirmed(client: Client, infos: list[Info]) -> list[list[Step]]:
    """A scan is no snapshot. But what stood at both looks stood all at once, between them."""
    suspects = {name for knot in knots(infos) for name in knot.names}
    if not suspects:
        return []
    first = {info.name: info for info in infos if info.name in suspects}
    time.sleep(PAUSE)
    second = map(client.info, first) if len(first) <= _FEW else client.infos()
    lasting = [
        replace(
            info,
            holders=_common(first[info.name].holders, info.holders),
            waiters=_common(first[info.name].waiters, info.waiters),
        )
        for info in second
        if info and info.name in first
    ]
    return [knot.cycle for knot in knots(lasting)]


def _common(before: list[Party], now: list[Party]) -> list[Party]:
    seen = {(party.id, party.token) for party in before}
    return [party for party in now if (party.id, party.token) in seen]


def _shape(step: Step) -> _json.Object:
    return {
        "name": step.name,
        "kind": step.kind,
        "waiter": _json.party(step.waiter),
        "blocker": _json.party(step.blocker),
        "held": step.held,
    }


def _lines(cycles: list[list[Step]]) -> Iterator[str]:
    for number, cycle in enumerate(cycles, 1):
        yield paint(f"Deadlock {number}: {counted(len(cycle), 'owner')}", "red")
        for before, step in zip([cycle[-1], *cycle[:-1]], cycle, strict=True):
            yield f"  {paint(who(step.waiter), 'bold')}"
            if before.held:
                yield f"    holds {_claim(before.name, before.blocker)}"
            why = "held by" if step.held else "queued behind"
            yield f"    wants {_claim(step.name, step.waiter)}, {why} {who(step.blocker)}"
        yield ""
    yield "To end one, stop one of its owners, or `dlock break` a name that one holds."


def _claim(name: str, party: Party) -> str:
    side = "read, " if party.mode == "shared" else ""
    return f"{paint(plain(name), 'cyan')} ({side}{span(party.age)})"
