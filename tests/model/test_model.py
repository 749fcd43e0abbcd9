"""Thousands of simulated schedules keep the promises, and planted bugs do not get through them."""

import re
import subprocess
import sys

import pytest

from model.schedule import Schedule
from support.bugs import BUGS, plant

SCHEDULES, BATCH = 2000, 100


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


@pytest.mark.timeout(180)
@pytest.mark.parametrize("bug", BUGS)
def test_a_planted_bug_is_caught(bug, tmp_path):
    done = subprocess.run(
        [sys.executable, "-m", "model", "--count", "1000"],
        env=plant(bug, tmp_path),
        cwd=tmp_path,
        capture_output=True,
        text=True,
        check=False,
    )
    assert re.match(r"seed \d+ fails: AssertionError", done.stdout), done.stdout + done.stderr
    print(done.stdout)
