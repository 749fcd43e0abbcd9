"""``dlock deadlocks``: owners that wait for each other."""

import time
from collections.abc import Iterator
from dataclasses import replace

import click

from dlock import Client, Info, Party
from dlock.cli import _json
from dlock.cli._options import Target, server_options
from dlock.cli._output import EXIT_NO, paint, write
from dlock.cli._text import counted, escape, span, who
from dlock.cli._waitfor import Step, find_deadlocks

RECHECK_AFTER = 0.5  # so that an owner which soon times out and backs off is not reported
_MAX_LOOKUPS = 1000  # beyond this many names, another scan is quicker than a request for each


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
        _json.write_list({"cycle": [_as_json(step) for step in cycle]} for cycle in cycles)
    elif cycles:
        write(_lines(cycles))
    else:
        write([f"No deadlock among {counted(len(infos), 'name')} in use."])
    if cycles:
        raise click.exceptions.Exit(EXIT_NO)


def _confirmed(client: Client, infos: list[Info]) -> list[list[Step]]:
    """The cycles in `infos` whose holds and waits are still there at a second reading.

    A scan reads each name at a different moment, so it can show a cycle that never existed. But
    the holds and waits that both readings show did all exist together, between the readings.
    """
    suspects = {name for deadlock in find_deadlocks(infos) for name in deadlock.names}
    if not suspects:
        return []
    first = {info.name: info for info in infos if info.name in suspects}
    time.sleep(RECHECK_AFTER)
    second = map(client.info, first) if len(first) <= _MAX_LOOKUPS else client.infos()
    lasting = [
        replace(
            info,
            holders=_unchanged(first[info.name].holders, info.holders),
            waiters=_unchanged(first[info.name].waiters, info.waiters),
        )
        for info in second
        if info and info.name in first
    ]
    return [deadlock.cycle for deadlock in find_deadlocks(lasting)]


def _unchanged(before: list[Party], now: list[Party]) -> list[Party]:
    seen = {(party.id, party.token) for party in before}
    return [party for party in now if (party.id, party.token) in seen]


def _as_json(step: Step) -> _json.Object:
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
                yield f"    holds {_describe(before.name, before.blocker)}"
            why = "held by" if step.held else "queued behind"
            yield f"    wants {_describe(step.name, step.waiter)}, {why} {who(step.blocker)}"
        yield ""
    yield "To end one, stop one of its owners, or `dlock break` a name that one holds."


def _describe(name: str, party: Party) -> str:
    side = "read, " if party.mode == "shared" else ""
    return f"{paint(escape(name), 'cyan')} ({side}{span(party.age)})"
