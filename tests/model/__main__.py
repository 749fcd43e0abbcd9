"""Runs many schedules, or replays one."""

import argparse
import sys
import traceback

from .schedule import Schedule, is_calm, play_of

parser = argparse.ArgumentParser(prog="make model ARGS=...", description=__doc__)
parser.add_argument("--seed", type=int, help="run this schedule alone")
parser.add_argument("--trace", action="store_true", help="print every request, message and fault")
parser.add_argument("--first", type=int, default=0, help="the first seed")
parser.add_argument("--count", type=int, default=20_000, help="how many seeds")
parser.add_argument("--failures", type=int, default=1, help="stop after this many")
parser.add_argument("--only", choices=["calm", "troubled"], help="skip the other networks' seeds")
parser.add_argument("--play", help="skip the seeds of other plays than this class in plays.py")
parser.add_argument(
    "--trust-fast-paths", action="store_true", help="do not compare them with the engine"
)
options = parser.parse_args()

single, failures = options.seed is not None, 0
seeds = [options.seed] if single else range(options.first, options.first + options.count)
if options.only:
    seeds = [seed for seed in seeds if is_calm(seed) == (options.only == "calm")]
if options.play:
    seeds = [seed for seed in seeds if play_of(seed).__name__ == options.play]
for number, seed in enumerate(seeds, 1):
    try:
        schedule = Schedule(seed, options.trace)
        schedule.server.compares = not options.trust_fast_paths
        schedule.run()
    except Exception as error:
        if single:
            traceback.print_exc()
        print(f"seed {seed} fails: {type(error).__name__}: {error} (schedule {number})")
        if (failures := failures + 1) >= options.failures:
            break
if not failures:
    print(f"{len(seeds)} schedules passed")
sys.exit(bool(failures))
