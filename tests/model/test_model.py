"""Thousands of simulated schedules keep the promises, and planted bugs do not get through them."""

import re
import subprocess
import sys

import pytest

from model.schedule import Schedule
from support.bugs import ORDER_BUGS, PROGRESS_BUGS, SAFETY_BUGS, plant

SCHEDULES, BATCH = 2100, 100


@pytest.mark.timeout(180)
@pytest.mark.parametrize("first", range(0, SCHEDULES, BATCH))
def test_schedules(first):
    for seed in range(first, first + BATCH):
        try:
            Schedule(seed).run()
        except Exception as error:
            error.add_note(f'Replay it: make model ARGS="--seed {seed} --trace"')
            raise


def test_the_shortcuts_are_taken_and_so_compared_with_the_engine():
    schedules = [Schedule(seed) for seed in range(BATCH)]
    for schedule in schedules:
        schedule.run()
    assert sum(schedule.server.shortcuts for schedule in schedules) > BATCH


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
}


def first_failure(bug, tmp_path, *options):
    options += ("--play", PLAYS[bug]) if bug in PLAYS else ()
    done = subprocess.run(
        [sys.executable, "-m", "model", *options],
        env=plant(bug, tmp_path),
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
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
    failure = first_failure(bug, tmp_path, "--only", "calm", "--trust-shortcuts")
    assert failure.startswith("order:" if bug in ORDER_BUGS else "progress:")
