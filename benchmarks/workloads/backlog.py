"""What a job costs the server while many others wait, most of them behind a running one."""

import asyncio
import time
from collections.abc import Callable
from itertools import pairwise
from multiprocessing.connection import Connection
from statistics import median

import dlock
import dlock.asyncio
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import FORK, TIME_LIMIT, Trial, fork
from benchmarks.workloads.crowds import WATCH, abandon, gather

DEPTH = 10  # jobs for each key
_PAYLOAD = b"x" * 16
_SUBMITTERS = 50
_SAMPLES = 200  # jobs that are timed one by one


def jobs(trial: Trial, keys: int) -> Figures:
    """Another process runs a job for 9 keys in 10, and never ends it. One worker does the rest.

    It is watched for over a lease, so the cost includes the renewals and an expiry sweep.
    """
    held = keys * 9 // 10
    ready, sender = FORK.Pipe(duplex=False)
    fork(lambda: abandon(_fill_and_hold(trial, keys, held, sender)))
    sender.close()
    memory, filling = ready.recv()
    queue = dlock.Client(trial.url, lease=trial.lease).jobs(trial.name, None, per_key=1)

    def cycle() -> None:
        with queue.take(trial.lease) as job:
            if job.attempt > 1:
                raise RuntimeError("a running job missed its lease")
        queue.submit(_PAYLOAD, key=job.key)  # so that the backlog keeps its size

    cycle()
    figures = _watch(trial, cycle)
    if (running := queue.stats().running) != held:
        raise RuntimeError(f"{running} keys are at their limit, not {held}")
    return figures | {Figure.LONGEST_SET_UP: filling, Figure.SERVER_MEMORY: memory}


def _watch(trial: Trial, cycle: Callable[[], None]) -> Figures:
    meter, cycles, start = Meter(trial.url), 0, time.monotonic()
    while (elapsed := time.monotonic() - start) < WATCH * trial.lease:
        cycle()
        cycles += 1
    totals = [meter.server_time()]
    for _ in range(_SAMPLES):  # apart from the above, since asking slows the worker
        cycle()
        totals.append(meter.server_time())
    return {
        Figure.JOB_TIME: totals[0] / cycles,
        Figure.MEDIAN_JOB_TIME: median(after - before for before, after in pairwise(totals)),
        Figure.JOB_RATE: cycles / elapsed,
    } | meter.slow_scripts()


async def _fill_and_hold(trial: Trial, keys: int, held: int, ready: Connection) -> None:
    queue = dlock.asyncio.Client(trial.url, lease=trial.lease).jobs(trial.name, None, per_key=1)
    numbers, running = iter(range(keys * DEPTH)), []

    async def submit() -> None:
        for number in numbers:
            await queue.submit(_PAYLOAD, key=f"tenant-{number % keys}")

    async def hold() -> None:
        async with queue.take() as job:
            running.append(job)
            await asyncio.sleep(TIME_LIMIT)

    await queue.cancel(await queue.submit(_PAYLOAD))  # connects, and loads the script
    meter = Meter(trial.url)
    await asyncio.gather(*(submit() for _ in range(_SUBMITTERS)))
    longest = meter.slow_scripts()[Figure.LONGEST_SCRIPT]
    memory = meter.server_memory() / (keys * DEPTH) - len(_PAYLOAD)
    _crowd = await gather(held, hold, lambda: asyncio.sleep(0, len(running)))
    ready.send((memory, max(longest, meter.slow_scripts()[Figure.LONGEST_SCRIPT])))
    await asyncio.sleep(TIME_LIMIT)
