"""Runs many schedules, or replays one."""

import argparse
import sys
import traceback

from .schedule import Schedule

parser = argparse.ArgumentParser(prog="make model ARGS=...", description=__doc__)
parser.add_argument("--seed", type=int, help="run this schedule alone")
parser.add_argument("--trace", action="store_true", help="print every request, message and fault")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--count", type=int, default=20_000, help="how many seeds")
parser.add_argument("--failures", type=int, default=1, help="stop after this many")
options = parser.parse_args()

single, failures = options.seed is not None, 0
seeds = [options.seed] if single else range(options.first, options.first + options.count)
for seed in seeds:
    try:
        Schedule(seed, options.trace).run()
    except Exception as error:
        if single:
            traceback.print_exc()
        print(f"seed {seed} fails: {type(error).__name__}: {error}")
        if (failures := failures + 1) >= options.failures:
            break
if not failures:
    print(f"{len(seeds)} schedules passed")
sys.exit(bool(failures))
