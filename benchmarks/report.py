"""Turns results into tables."""

import os
import platform
from collections.abc import Sequence
from importlib.metadata import version
from statistics import median

import redis
from redis.utils import HIREDIS_AVAILABLE
from rich import box
from rich.table import Table

from benchmarks.harness import Results
from benchmarks.scenarios import Scenario

_PACKAGES = ("dlock-redis", "redis", "python-redis-lock")

LEGEND = """\
A cycle is one acquire and one release. Figures are medians, with the range over the rounds.
Ratios are taken within each round. Worst wait is the longest single acquire of any round.
Scripts are script calls per cycle, from INFO commandstats; the peers also send plain commands."""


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


def table(scenario: Scenario, results: Results) -> Table:
    baseline = results[scenario.baseline]
    has_waits = baseline[0].worst_wait is not None
    output = Table("lock", box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for header in ("cycles/s", f"vs {scenario.baseline.label}", "scripts"):
        output.add_column(header, justify="right")
    if has_waits:
        output.add_column("worst wait", justify="right")

    for contender, rounds in results.items():
        ratios = [ours.rate / theirs.rate for ours, theirs in zip(rounds, baseline, strict=True)]
        cells = [
            contender.label,
            _spread([each.rate for each in rounds], ",.0f"),
            "1" if contender is scenario.baseline else _spread(ratios, ".2f"),
            f"{median(each.scripts for each in rounds):.2f}",
        ]
        if has_waits:
            cells.append(f"{max(each.worst_wait or 0 for each in rounds) * 1000:,.0f} ms")
        output.add_row(*cells)
    return output


def _spread(values: Sequence[float], spec: str) -> str:
    return f"{median(values):{spec}} [dim]({min(values):{spec}}-{max(values):{spec}})[/]"
