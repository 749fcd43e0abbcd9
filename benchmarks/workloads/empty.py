"""Jobs that do nothing, which one thread submits and then takes."""

import time
from collections.abc import Callable

import redis

import dlock
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import Trial


def jobs(trial: Trial) -> Figures:
    queue = dlock.Client(trial.url, lease=trial.lease).jobs(trial.name, 8)

    def cycle() -> None:
        queue.submit(b"")
        with queue.take():
            pass

    return _measure(trial, cycle)


def bare_list(trial: Trial) -> Figures:
    client = redis.Redis.from_url(trial.url)

    def cycle() -> None:
        client.rpush(trial.name, b"")
        client.blpop([trial.name])

    return _measure(trial, cycle)


def _measure(trial: Trial, cycle: Callable[[], None]) -> Figures:
    _repeat(cycle, trial.seconds / 5)
    meter = Meter(trial.direct_url)
    count, elapsed = _repeat(cycle, trial.seconds)
    return {Figure.JOB_RATE: count / elapsed, Figure.JOB_TIME: meter.server_time() / count}


def _repeat(cycle: Callable[[], None], seconds: float) -> tuple[int, float]:
    count, start = 0, time.perf_counter()
    while True:
        cycle()
        count += 1
        if (elapsed := time.perf_counter() - start) >= seconds:
            return count, elapsed
