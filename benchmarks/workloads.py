"""The timed loops. A cycle is one acquire and one release."""

import asyncio
import multiprocessing
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from typing import Any

from benchmarks.contenders import Contender

_WARM_UP_CYCLES = 20
_START_TIMEOUT = 60.0


@dataclass(frozen=True)
class Trial:
    """One contender's part in one round."""

    contender: Contender
    url: str
    name: str
    seconds: float
    on_start: Callable[[], object]  # a workload calls this between warming up and timing


@dataclass(frozen=True)
class Sample:
    cycles: int
    seconds: float
    worst_wait: float | None = None


def uncontended(trial: Trial) -> Sample:
    with trial.contender.open(trial.url, trial.name) as lock:
        _warm_up(lock)
        trial.on_start()
        cycles, start = 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < trial.seconds:
            lock.acquire()
            lock.release()
            cycles += 1
        return Sample(cycles, elapsed)


def uncontended_asyncio(trial: Trial) -> Sample:
    async def run() -> Sample:
        async with trial.contender.open(trial.url, trial.name) as lock:
            for _ in range(_WARM_UP_CYCLES):
                await lock.acquire()
                await lock.release()
            trial.on_start()
            cycles, start = 0, time.perf_counter()
            while (elapsed := time.perf_counter() - start) < trial.seconds:
                await lock.acquire()
                await lock.release()
                cycles += 1
            return Sample(cycles, elapsed)

    return asyncio.run(run())


def contended(trial: Trial, *, processes: int) -> Sample:
    """Processes cycle one lock as fast as they can. Fails if the lock lets an update be lost."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload([__name__])  # imports are paid for once, not in each round
    gate, counter = context.Barrier(processes + 1, timeout=_START_TIMEOUT), context.RawValue("q")
    with ProcessPoolExecutor(processes, context, _share, (gate, counter)) as pool:
        futures = [
            pool.submit(_compete, trial.contender, trial.url, trial.name, trial.seconds)
            for _ in range(processes)
        ]
        gate.wait()  # everyone has started
        gate.wait()  # everyone is warm
        trial.on_start()
        gate.wait()
        counts, starts, waits = zip(*(future.result() for future in futures), strict=True)
    if counter.value != sum(counts):
        raise RuntimeError(f"{trial.contender.label} let two processes hold the lock at once")
    # A poller still asleep when the time is up adds its wait, but must not dilute the rate.
    return Sample(sum(counts), max(starts) - min(starts) + trial.seconds, max(waits))


_gate: Any = None
_counter: Any = None


def _share(gate: Any, counter: Any) -> None:
    """Shared memory can reach a worker only as it starts."""
    global _gate, _counter
    _gate, _counter = gate, counter


def _compete(contender: Contender, url: str, name: str, seconds: float) -> tuple[int, float, float]:
    with contender.open(url, name) as lock:
        _gate.wait()  # warm up together, so that the waiting path is warm too
        _warm_up(lock)
        _gate.wait()
        _gate.wait()
        cycles, worst_wait, start = 0, 0.0, time.monotonic()
        while (asked := time.monotonic()) - start < seconds:
            lock.acquire()
            worst_wait = max(worst_wait, time.monotonic() - asked)
            _counter.value += 1
            lock.release()
            cycles += 1
        return cycles, start, worst_wait


def _warm_up(lock: Any) -> None:
    for _ in range(_WARM_UP_CYCLES):
        lock.acquire()
        lock.release()
