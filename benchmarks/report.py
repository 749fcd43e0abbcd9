"""Turns results into tables and JSON."""

import os
import platform
from collections.abc import Iterator, Sequence
from importlib.metadata import version
from statistics import median
from typing import Any

import redis
from redis.utils import HIREDIS_AVAILABLE
from rich import box
from rich.table import Table

from benchmarks.harness import Results

_PACKAGES = ("dlock-redis", "redis", "python-redis-lock", "pottery", "celery")
_COLUMNS = 4  # in one table, so that it fits a terminal

LEGEND = """\
A cycle is one acquire and one release. Figures are medians, with the range over the rounds.
Ratios are taken within each round. The bare socket replays dlock's two requests, with no library.
The bare pipeline does so for all the names on one connection, with one request in flight for each.
A row with @ is that commit of dlock, and "vs baseline" divides the row above it by that row.
Relay CPU is its share of a core at its busiest. Near 100, the relay is what limits that row.
Worst wait is a round's longest acquire. One as long as the round would be longer in a longer one.
Server µs is time inside commands, from INFO commandstats. Server CPU adds the network's share.
Longest script is from SLOWLOG, which counts time off the CPU too. It is 0 if all are under 0.5 ms.
Server µs/job covers a submit, a take and a finish, and the renewals and sweeps of that time.
Median µs/job is of jobs timed one by one, most of which meet neither.
A backlog's server bytes are for each waiting job, without its payload.
Client bytes are the growth of the peak resident size, and include the handle or the task."""


def environment(url: str) -> str:
    """What a reader needs to know to repeat the run."""
    with redis.Redis.from_url(url) as admin:
        server = admin.info("server")["valkey_version"]
    packages = ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
    return (
        f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, "
        f"Python {platform.python_version()}, Valkey {server} on loopback\n"
        f"{packages}, {'with' if HIREDIS_AVAILABLE else 'without'} hiredis"
    )


def tables(results: Results) -> Iterator[Table]:
    columns = list(_columns(results))
    for start in range(0, len(columns), _COLUMNS):
        part = columns[start : start + _COLUMNS]
        table = Table("", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for header, _, _ in part:
            table.add_column(header.replace(" vs ", "\nvs "), justify="right")
        for label in results.rows:
            table.add_row(label, *(_spread(cells[label], spec) for _, spec, cells in part))
        yield table


def record(results: Results) -> dict[str, Any]:
    """Every round's figures and ratios, for JSON."""
    columns = list(_columns(results))
    rows = {label: {head: cells[label] for head, _, cells in columns} for label in results.rows}
    return {"title": results.scenario.title, "rows": rows, "failures": results.failures}


def _columns(results: Results) -> Iterator[tuple[str, str, dict[str, list[float]]]]:
    """A header, a format, and each row's values."""
    rows = results.rows
    for figure in next(iter(rows.values()), [{}])[0]:
        yield figure.label, figure.spec, {label: results.values(label, figure) for label in rows}
        name = figure.label.partition(",")[0]
        for compared, against in results.scenario.ratios:
            if compared is figure:
                ratios = {label: results.ratios(label, figure, against) for label in rows}
                yield f"{name} vs {against}", ".2f", ratios
        if results.earlier and figure in results.scenario.headlines:
            twins = results.earlier
            ratios = {label: results.ratios(label, figure, twins.get(label, "")) for label in rows}
            yield f"{name} vs baseline", ".2f", ratios


def _spread(values: Sequence[float], spec: str) -> str:
    if not values:
        return "-"
    low, middle, high = (format(pick(values), spec) for pick in (min, median, max))
    return middle if low == high else f"{middle} [dim]({low}-{high})[/]"
