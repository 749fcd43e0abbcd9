"""How fully and how fairly a gate and a job queue use their permits."""

import asyncio
import threading
import time
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import dlock
import dlock.asyncio
from benchmarks.figures import Figure, Figures
from benchmarks.trial import Trial
from benchmarks.workloads.crowds import abandon, gather

PERMITS, JOB = 8, 0.05
WEIGHTS = {"a": 1, "b": 2, "c": 4}
_CLIENTS = 4  # so that most permits pass from one to another, as they would between processes


def busy_gate(trial: Trial) -> Figures:
    gates = [_client(trial).gate(trial.name, PERMITS) for _ in range(_CLIENTS)]
    return _in_use(trial, [partial(gate.hold, key=str(n)) for n, gate in enumerate(gates)])


def busy_jobs(trial: Trial) -> Figures:
    queues = [_client(trial).jobs(trial.name, PERMITS) for _ in range(_CLIENTS)]
    for number in range(round(2 * PERMITS * _window(trial) / JOB)):  # more than can be done
        queues[0].submit(b"", key=str(number % _CLIENTS))
    return _in_use(trial, [jobs.take for jobs in queues])


def gate_shares(trial: Trial, count: int) -> Figures:
    async def run() -> Figures:
        gate = dlock.asyncio.Client(trial.url, lease=trial.lease).gate(trial.name, PERMITS)
        await _pause_and_weigh(gate)
        starts: asyncio.Queue[str] = asyncio.Queue()

        async def enter() -> None:
            key = keys.pop()
            async with gate.hold(key=key):
                starts.put_nowait(key)

        keys = _backlog(count)
        _crowd = await gather(len(keys), enter, gate.queue_length)
        return await _shares(gate, starts, count)

    return abandon(run())


def job_shares(trial: Trial, count: int) -> Figures:
    async def run() -> Figures:
        jobs = dlock.asyncio.Client(trial.url, lease=trial.lease).jobs(trial.name, PERMITS)
        await _pause_and_weigh(jobs)
        starts: asyncio.Queue[str] = asyncio.Queue()

        async def work() -> None:
            while True:  # until the trial's process ends
                async with jobs.take() as job:
                    starts.put_nowait(job.key)

        for key in _backlog(count):
            await jobs.submit(b"", key=key)
        _crowd = [asyncio.create_task(work()) for _ in range(2 * PERMITS)]
        return await _shares(jobs, starts, count)

    return abandon(run())


def _client(trial: Trial) -> dlock.Client:
    return dlock.Client(trial.url, lease=trial.lease)


def _window(trial: Trial) -> float:
    return max(2 * trial.seconds, 4 * JOB)


def _in_use(trial: Trial, blocks: list[Callable[[], Any]]) -> Figures:
    """Only time inside a block counts, so a permit that is on its way to a caller is idle."""
    spans: list[tuple[float, float]] = []

    def work(block: Callable[[], Any]) -> None:
        while True:  # until the trial's process ends
            with block():
                began = time.monotonic()
                time.sleep(JOB)
                spans.append((began, time.monotonic()))

    for block in blocks * PERMITS:
        threading.Thread(target=work, args=(block,), daemon=True).start()
    while len(spans) < PERMITS:
        time.sleep(0.005)
    start = time.monotonic()
    end = start + _window(trial)
    time.sleep(_window(trial) + 3 * JOB)  # for those that run across the end
    used = sum(max(min(ended, end) - max(began, start), 0) for began, ended in spans.copy())
    return {Figure.IN_USE: 100 * used / (PERMITS * (end - start))}


def _backlog(count: int) -> list[str]:
    """Each key could have all the starts. They come one after another, to favour the first."""
    return [key for key in WEIGHTS for _ in range(count)]


async def _pause_and_weigh(handle: Any) -> None:
    await handle.configure(permits=0)
    for key, weight in WEIGHTS.items():
        await handle.configure(key=key, weight=weight)


async def _shares(handle: Any, starts: asyncio.Queue[str], count: int) -> Figures:
    await handle.configure(permits=PERMITS)
    seen = Counter([await starts.get() for _ in range(count)])
    due = {key: count * weight / sum(WEIGHTS.values()) for key, weight in WEIGHTS.items()}
    return {
        Figure.STARTS_1: seen["a"],
        Figure.STARTS_2: seen["b"],
        Figure.STARTS_4: seen["c"],
        Figure.SHARE_ERROR: 100 * max(abs(seen[key] / due[key] - 1) for key in WEIGHTS),
    }
