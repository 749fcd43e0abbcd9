"""How long a cycle takes when it has many names."""

import time
from typing import Any

import dlock
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import Trial


def one(trial: Trial) -> Figures:
    return _measure(trial, dlock.Client(trial.url, lease=trial.lease).lock(trial.name))


def many(trial: Trial, count: int) -> Figures:
    client = dlock.Client(trial.url, lease=trial.lease)
    return _measure(trial, client.multilock(trial.names(count)))


def _measure(trial: Trial, lock: Any) -> Figures:
    _cycle(lock, 0)  # connects, and loads the scripts
    _cycle(lock, trial.seconds / 5)
    meter = Meter(trial.direct_url)
    cycles, elapsed = _cycle(lock, trial.seconds)
    return {Figure.CYCLE_TIME: elapsed * 1000 / cycles} | meter.per_cycle(cycles)


def _cycle(lock: Any, seconds: float) -> tuple[int, float]:
    """Whole cycles, and at least one. Returns how many, and the time that they took."""
    cycles, start = 0, time.perf_counter()
    while True:
        lock.acquire()
        lock.release()
        cycles += 1
        if (elapsed := time.perf_counter() - start) >= seconds:
            return cycles, elapsed
