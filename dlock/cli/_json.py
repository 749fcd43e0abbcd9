"""The output of --json.

Scripts rely on these fields, so one may be added but none renamed or removed. They are listed by
hand so that a change to the library's classes cannot change them.
"""

import json
from collections.abc import Iterable, Iterator

import click

from dlock import Info, Party, ServerInfo, Stats
from dlock.cli._output import write

Object = dict[str, object]

option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")


def party(it: Party) -> Object:
    return {
        "id": it.id,
        "owner": it.owner,
        "mode": it.mode,
        "count": it.count,
        "token": it.token,
        "host": it.host,
        "pid": it.pid,
        "thread": it.thread,
        "age": it.age,
        "expires_in": it.expires_in,
        "key": it.key,
        "priority": it.priority,
        "cooling_down": it.cooling_down,
    }


def parties(them: Iterable[Party]) -> list[Object]:
    return [party(it) for it in them]


def info(it: Info) -> Object:
    return {
        "name": it.name,
        "kind": it.kind,
        "holders": parties(it.holders),
        "waiters": parties(it.waiters),
        "conditions": {name: parties(them) for name, them in it.conditions.items()},
        "state": it.state,
    }


def detailed(it: Info, figures: Stats | None) -> Object:
    """`info`, and for a gate or a job queue its statistics too."""
    return info(it) | ({"stats": stats(figures)} if figures else {})


def _limit(value: int | tuple[int, float] | None) -> object:
    return {"count": value[0], "period": value[1]} if isinstance(value, tuple) else value


def limits(it: Stats) -> Object:
    return {
        "permits": it.permits,
        "per_key": it.per_key,
        "rate": _limit(it.rate),
        "stored": {name: _limit(value) for name, value in it.stored.items()},
        "stored_keys": it.stored_keys,
    }


def stats(it: Stats) -> Object:
    keys = {
        name: {
            "running": key.running,
            "waiting": key.waiting,
            "oldest_wait": key.oldest_wait,
            "permits": key.permits,
            "weight": key.weight,
        }
        for name, key in it.keys.items()
    }
    return {"running": it.running, "waiting": it.waiting, **limits(it), "keys": keys}


def server(it: ServerInfo) -> Object:
    return {
        "address": it.address,
        "topology": it.topology,
        "product": it.product,
        "version": it.version,
        "latency": round(it.latency, 6),
        "eviction_policy": it.eviction_policy,
        "max_memory": it.max_memory,
        "append_only": it.append_only,
        "replicas": it.replicas,
        "live_replicas": it.live_replicas,
        "uptime": it.uptime and round(it.uptime, 3),
        "refused": it.refused,
        "clock_offsets": {address: by and round(by, 6) for address, by in it.clock_offsets},
    }


def write_object(value: Object | None) -> None:
    write([json.dumps(value, indent=2)])


def write_list(values: Iterable[Object]) -> None:
    """One element a line: that suits grep, and `indent` would turn off json's C encoder."""

    def pieces() -> Iterator[str]:
        before = "[\n"
        for value in values:
            yield before + json.dumps(value)
            before = ",\n"
        yield "[]\n" if before == "[\n" else "\n]\n"

    write(pieces(), end="")
