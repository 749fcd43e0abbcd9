"""Runs locks on real servers under injected faults, and checks what they did."""

import argparse
import json
import multiprocessing
import shutil
import sys
import tempfile
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from support.bugs import BUGS

from . import report
from .causes import LONG_LEASE
from .judge import run_and_judge
from .menus import FAULTS, MENUS, PLANNED
from .segment import Plan
from .worker import LOCKS


def parse(arguments):
    parser = argparse.ArgumentParser(prog="make chaos ARGS=...", description=__doc__)
    add = parser.add_argument
    add("--lock", nargs="+", choices=LOCKS, default=["dlock"])
    add("--topology", nargs="+", choices=MENUS, default=list(MENUS))
    add("--only", nargs="+", choices=FAULTS, default=[], metavar="FAULT", help=", ".join(FAULTS))
    add("--seed", type=int, default=0, help="the first seed")
    add("--seeds", type=int, default=1, help="segments for each lock and topology")
    add("--rounds", type=int, default=1, help="times that a segment injects each of its faults")
    add("--lease", type=float, default=0.5)
    add(
        "--planned",
        action="store_true",
        help=f"only planned changes, with a lease of {LONG_LEASE:g}",
    )
    add("--no-grace", action="store_true", help="restart servers without `restart_grace`")
    add("--jobs", type=int, default=2, help="segments that run side by side")
    add("--seconds", type=float, default=3600, help="start no fault after this long")
    add("--bug", choices=BUGS, help="plant this bug in a copy of the source")
    add("--out", type=Path, help="keep histories and timelines in this directory")
    add("--report", type=Path, nargs="+", metavar="OUT", help="only add up earlier runs")
    options = parser.parse_args(arguments)
    if options.planned:
        options.only, options.lease = options.only or PLANNED, max(options.lease, LONG_LEASE)
    return options


def run(options, out):
    common = options.rounds, options.lease, tuple(options.only), options.bug, not options.no_grace
    plans = [
        Plan(lock, topology, seed, *common)
        for seed in range(options.seed, options.seed + options.seeds)
        for topology in options.topology
        for lock in options.lock
    ]
    deadline = time.monotonic() + options.seconds
    with ProcessPoolExecutor(options.jobs, multiprocessing.get_context("spawn")) as pool:
        jobs = [pool.submit(run_and_judge, p, out / str(p), deadline) for p in plans if p.faults()]
        for job in jobs:
            if result := job.result():
                show(result)
                yield result


def show(result):
    rows = result["rows"].values()
    grants, faults = (sum(row.get(column, 0) for row in rows) for column in ("grants", "faults"))
    found = ", ".join(f"{n:,} {kind}" for kind, n in Counter(result["violations"]).most_common())
    print(f"{result['plan']}: {grants:,} grants, {faults} faults, {found or 'no violation'}")
    if result["lock"] == "dlock":
        for example in result["examples"]:
            print(f"  {example}")
    if result["trouble"]:
        print(f"  stopped early, at {result['trouble']}")
    sys.stdout.flush()


def main(arguments=None):
    options = parse(arguments)
    if options.report:
        paths = [path for out in options.report for path in out.glob("*/result.json")]
        results = [json.loads(path.read_text()) for path in paths]
    else:
        out = (options.out or Path(tempfile.mkdtemp(prefix="dlock-chaos-"))).resolve()
        results = list(run(options, out))
    if not results:
        sys.exit("Nothing has run.")
    print(f"\n{report.table(results)}\n\n{report.summary(results)}")
    # redis-py's Lock is only there for comparison, and has promised nothing.
    violated = any(result["violations"] for result in results if result["lock"] == "dlock")
    status = 1 if violated else 2 if any(result["trouble"] for result in results) else 0
    if not options.report:
        if status or options.out:
            print(f"Histories and timelines are in {out}")
        else:
            shutil.rmtree(out)
    return status


if __name__ == "__main__":
    sys.exit(main())
