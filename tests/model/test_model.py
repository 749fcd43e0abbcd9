"""Hundreds of simulated schedules keep the promises, and planted bugs do not get through them."""

import re
import subprocess
import sys

import pytest

from model.schedule import Schedule
from support.bugs import ORDER_BUGS, PROGRESS_BUGS, SAFETY_BUGS, THIN_BUGS, plant

SCHEDULES, BATCH = 500, 100


@pytest.mark.timeout(180)
@pytest.mark.parametrize("first", range(0, SCHEDULES, BATCH))
def test_schedules(first):
    for seed in range(first, first + BATCH):
        try:
            Schedule(seed).run()
        except Exception as error:
            error.add_note(f'Replay it: make model ARGS="--seed {seed} --trace"')
            raise


def test_the_fast_paths_are_taken_and_so_compared_with_the_engine():
    schedules = [Schedule(seed) for seed in range(30)]
    for schedule in schedules:
        schedule.run()
    for path in "thin", "shortcut":
        assert sum(schedule.server.compared[path] for schedule in schedules) > len(schedules)


def test_a_seed_replays_exactly(capsys):
    def trace():
        for seed in range(10):
            Schedule(seed, trace=True).run()
        return capsys.readouterr().out

    assert "redis:" in (first := trace())
    assert trace() == first


# Where to look for the bugs that few plays can show, which saves time.
PLAYS = {
    "stale-grant-believed": "Mutex",
    "resend-counted-twice": "Latch",
    "shortcut-ignores-readers": "ReadWrite",
    "thin-renewal-ends-early": "Mutex",
    "head-starves-for-longer": "Barging",
    "thin-barge-outlasts-the-nap": "Barging",
    "nap-is-never-ended": "Barging",
    "napping-head-sets-no-alarm": "Barging",
    "next-head-is-not-warned": "Lingering",
    "grant-does-not-warn-the-next": "Lingering",
    "dead-head-keeps-the-warning": "Lingering",
    "new-subscription-asks-nothing": "Lingering",
    "blocking-head-is-not-watched": "Blocking",
    "readers-enter-one-at-a-time": "Blocking",
    "dead-workers-job-is-dropped": "Jobs",
    "resent-submit-counted-twice": "Jobs",
    "key-exceeds-its-limit": "Gate",
    "rate-alarm-is-never-told": "Jobs",
    "raised-limit-frees-no-key": "Jobs",
}

# Where to start: a seed that has shown the bug. If it no longer does, the search goes on.
SEEDS = {
    "stale-grant-believed": 2786,
    "lease-counted-from-the-reply": 284,
    "token-restarts-with-the-key": 17,
    "shortcut-ignores-readers": 3083,
    "thin-barge-outlasts-the-nap": 2982,
    "nonfair-head-is-not-woken": 51,
    "nap-is-never-ended": 732,
    "napping-head-sets-no-alarm": 5148,
    "expiry-check-is-never-booked": 36,
    "hand-off-renews-the-lease": 54,
    "earlier-expiry-is-not-announced": 60,
    "next-head-is-not-warned": 1410,
    "grant-does-not-warn-the-next": 12876,
    "dead-head-keeps-the-warning": 2385,
    "blocking-head-is-not-watched": 2679,
    "readers-enter-one-at-a-time": 654,
    "rate-alarm-is-never-told": 2220,
    "raised-limit-frees-no-key": 1470,
    "new-subscription-asks-nothing": 2076,
}


def run_planted(bug, tmp_path, *options):
    options += ("--play", PLAYS[bug]) if bug in PLAYS else ()
    options += ("--first", str(SEEDS.get(bug, 0)))
    return subprocess.run(
        [sys.executable, "-m", "model", *options],
        env=plant(bug, tmp_path),
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )


def first_failure(bug, tmp_path, *options):
    done = run_planted(bug, tmp_path, *options)
    assert re.match(r"seed \d+ fails: AssertionError", done.stdout), done.stdout + done.stderr
    print(done.stdout)
    return done.stdout.partition("AssertionError: ")[2]


@pytest.mark.timeout(180)
@pytest.mark.parametrize("bug", SAFETY_BUGS)
def test_a_planted_bug_is_caught(bug, tmp_path):
    assert first_failure(bug, tmp_path, "--only", "troubled")


@pytest.mark.timeout(180)
@pytest.mark.parametrize("bug", ORDER_BUGS | PROGRESS_BUGS)
def test_a_planted_delay_is_caught_as_a_broken_promise(bug, tmp_path):
    failure = first_failure(bug, tmp_path, "--only", "calm", "--trust-fast-paths")
    assert failure.startswith("order:" if bug in ORDER_BUGS else "progress:")


@pytest.mark.timeout(180)
@pytest.mark.parametrize("bug", THIN_BUGS)
def test_a_planted_bug_in_the_thin_lock_is_caught_only_by_the_comparison(bug, tmp_path):
    seeds = "--count", "200"
    failure = first_failure(bug, tmp_path / "compared", *seeds)
    assert failure.startswith("the thin lock is not the engine")
    trusted = run_planted(bug, tmp_path / "trusted", *seeds, "--trust-fast-paths")
    assert trusted.returncode == 0, trusted.stdout + trusted.stderr
