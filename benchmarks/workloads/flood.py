"""One tenant floods real Celery workers, and then another submits one job."""

import os
import time
from typing import Any

import redis

import dlock
from benchmarks.figures import Figure, Figures, Timeline
from benchmarks.trial import Trial, fork

SLOTS, JOB = 4, 0.2
_PATIENCE = 60  # seconds for the next job to start


def tenants(trial: Trial, count: int, *, gated: bool) -> Figures:
    for name in [name for name in os.environ if name.startswith("CELERY_")]:
        del os.environ[name]  # they would override the throwaway broker
    options = f"--quiet worker --concurrency={SLOTS} --loglevel=ERROR --without-mingle"
    fork(lambda: _task(trial, gated).app.worker_main(options.split()))
    task, log = _task(trial, gated), redis.Redis.from_url(trial.url, socket_timeout=None)

    for _ in range(SLOTS):
        task.delay("warm-up")
    _starts(log, "warm-up", SLOTS)
    time.sleep(2 * JOB)

    start = time.time()
    for _ in range(count):
        task.delay("big")
    submitted = time.time()
    task.delay("small")
    flood, (started,) = _starts(log, "big", count), _starts(log, "small", 1)

    timeline = Timeline(submitted - start, started - start, [each - start for each in flood])
    timeline[Figure.SMALL_WAIT] = (started - submitted) * 1000
    timeline[Figure.AHEAD] = sum(submitted < each < started for each in flood)
    timeline[Figure.DRAINED] = max(started, *flood) + JOB - start
    return timeline


def _task(trial: Trial, gated: bool) -> Any:
    """With Celery's defaults: a pool of processes, and four messages fetched ahead for each."""
    from celery import Celery  # here, so that other trials do not carry it

    app, log = Celery("flood", broker=trial.url), redis.Redis.from_url(trial.url)
    options = {}
    if gated:
        from dlock.celery import Gated  # a baseline commit may not have it

        jobs = dlock.Client(trial.url, lease=trial.lease).jobs(trial.name, SLOTS)
        options = {"base": Gated, "jobs": jobs, "job_key": "{tenant}"}

    @app.task(name="work", **options)
    def work(tenant: str) -> None:
        log.rpush(f"starts:{tenant}", time.time())
        time.sleep(JOB)

    return work


def _starts(log: Any, tenant: str, count: int) -> list[float]:
    starts: list[float] = []
    for _ in range(count):
        if not (popped := log.blpop([f"starts:{tenant}"], _PATIENCE)):
            raise TimeoutError(f"only {len(starts)} of {count} jobs started for {tenant!r}")
        starts.append(float(popped[1]))
    return sorted(starts)
