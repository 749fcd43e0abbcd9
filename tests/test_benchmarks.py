"""The benchmarks run and report. Nothing here depends on how fast anything is."""

import json
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

pytest.importorskip("pottery")
pytest.importorskip("redis_lock")


def bench(*args: object) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "benchmarks", *map(str, args)]
    root = Path(__file__).parent.parent
    return subprocess.run(
        command, cwd=root, capture_output=True, text=True, timeout=50, check=False
    )


def test_a_short_run_prints_saves_and_draws(tmp_path: Path) -> None:
    saved, chart = tmp_path / "run.json", tmp_path / "run.svg"
    brief = "--rounds", 1, "--seconds", 0.05, "--scale", 0.002
    run = bench("uncontended", "queue", *brief, "--json", saved, "--chart", chart)
    assert run.returncode == 0, run.stdout + run.stderr

    scenarios = json.loads(saved.read_text())["scenarios"]
    assert list(scenarios["queue"]["rows"]) == ["100 waiters", "20 waiters"]
    rows = scenarios["uncontended"]["rows"]
    assert rows["redis-py"]["cycles/s vs redis-py"] == [1]
    assert rows["bare socket"]["commands/cycle"] == rows["redis-py"]["commands/cycle"] == [2]
    drawn = list(ElementTree.parse(chart).getroot().itertext())
    for label in ("dlock", "redis-py", "python-redis-lock", "pottery", "bare socket"):
        assert label in run.stdout
        assert label in drawn
