"""What a new client sends when a crowd of tasks is the first to use it. Nothing is warmed up."""

import asyncio
import time

import redis

import dlock
import dlock.asyncio
from benchmarks.bare import BarePipeline
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import Trial


def tasks(trial: Trial, count: int, *, cached: bool) -> Figures:
    """Each cycles its own name once. `cached` is whether the server has the scripts already."""
    redis.Redis.from_url(trial.direct_url).script_flush("SYNC")  # whatever earlier trials left
    if cached:
        with dlock.Client(trial.direct_url) as other, other.lock(trial.name):
            pass

    async def once(client: dlock.asyncio.Client, name: str) -> None:
        async with client.lock(name):
            pass

    async def run() -> Figures:
        meter, start = Meter(trial.direct_url), time.perf_counter()
        client = dlock.asyncio.Client(trial.url, lease=trial.lease)
        await asyncio.gather(*(once(client, name) for name in trial.names(count)))
        return _figures(meter, start)

    return asyncio.run(run())


def bare(trial: Trial, count: int) -> Figures:
    pipeline = BarePipeline(trial, trial.names(count))
    meter, start = Meter(trial.direct_url), time.perf_counter()
    pipeline.finish()
    return _figures(meter, start)


def _figures(meter: Meter, start: float) -> Figures:
    elapsed = time.perf_counter() - start
    return {Figure.SCRIPT_CALLS: meter.script_calls(), Figure.DURATION: elapsed * 1000}
