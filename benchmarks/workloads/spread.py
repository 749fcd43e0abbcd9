"""Many callers of one process, each on a name of its own. None waits for another's lock."""

import asyncio
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from typing import Any

from benchmarks.bare import BarePipeline
from benchmarks.contenders import Contender
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import Trial

_WARM_UP = 3  # cycles by all callers at once, so that a pool grows to its full size
_RAMP = 0.2  # of the trial's time, for which all run before the clock starts


def tasks(trial: Trial, contender: Contender, count: int) -> Figures:
    tally = _Tally(trial, count)

    async def warm_up(lock: Any) -> None:
        for _ in range(_WARM_UP):
            await lock.acquire()
            await lock.release()

    async def cycle(number: int, lock: Any) -> None:
        steps = tally.steps
        while tally.running:
            await lock.acquire()
            steps[number] += 1
            await lock.release()
            steps[number] += 1

    async def run() -> Figures:
        locks = list(map(contender.connect(trial), trial.names(count)))
        await asyncio.gather(*map(warm_up, locks))
        tally.warm()
        crowd = asyncio.gather(*map(cycle, range(count), locks))
        await asyncio.sleep(_RAMP * trial.seconds)
        tally.start()
        await asyncio.sleep(trial.seconds)
        tally.stop()
        await crowd
        return tally.figures()

    return asyncio.run(run())


def threads(trial: Trial, contender: Contender, count: int) -> Figures:
    tally, handles = _Tally(trial, count), contender.connect(trial)
    ready, warm = threading.Barrier(count), threading.Barrier(count + 1, tally.warm)

    def cycle(number: int, name: str) -> None:
        try:
            lock, steps = handles(name), tally.steps
            ready.wait()
            for _ in range(_WARM_UP):
                lock.acquire()
                lock.release()
            warm.wait()
        except threading.BrokenBarrierError:
            return  # another thread has the reason
        except Exception:
            ready.abort()
            warm.abort()
            raise
        while tally.running:
            lock.acquire()
            steps[number] += 1
            lock.release()
            steps[number] += 1

    crowd = ThreadPoolExecutor(count).map(cycle, range(count), trial.names(count))
    try:
        warm.wait()
        time.sleep(_RAMP * trial.seconds)
        tally.start()
        time.sleep(trial.seconds)
        tally.stop()
    finally:
        tally.running = False
        list(crowd)  # raises what any of them did
    return tally.figures()


def bare(trial: Trial, count: int) -> Figures:
    tally, pipeline = _Tally(trial, 1), BarePipeline(trial, trial.names(count))
    for _ in range(_WARM_UP):
        pipeline.finish()
    tally.warm()
    before = pipeline.answered
    for seconds, mark in ((_RAMP * trial.seconds, tally.start), (trial.seconds, tally.stop)):
        end = time.perf_counter() + seconds
        while time.perf_counter() < end:
            pipeline.advance()
        tally.steps[0] = pipeline.answered - before
        mark()
    pipeline.finish()
    tally.steps[0] = pipeline.answered - before
    return tally.figures()


class _Tally:
    """Times a stretch in the middle of a run, so that neither its start nor its end counts.

    A step is an acquire or a release. Callers who share connections move in waves, all acquiring
    and then all releasing, so a count of whole cycles would depend on where the stretch ends.
    """

    def __init__(self, trial: Trial, count: int) -> None:
        self._trial, self._idle = trial, Meter(trial.direct_url)
        self.steps, self.running = [0] * count, True

    def warm(self) -> None:
        self._connections = self._idle.growth("connected_clients")
        self._meter = Meter(self._trial.direct_url)

    def start(self) -> None:
        self._before, self._start = sum(self.steps), time.perf_counter()

    def stop(self) -> None:
        self._rate = (sum(self.steps) - self._before) / 2 / (time.perf_counter() - self._start)
        self.running = False

    def figures(self) -> Figures:
        """Call it once all have stopped."""
        costs = self._meter.per_cycle(max(sum(self.steps) // 2, 1))
        return {Figure.RATE: self._rate, Figure.CONNECTIONS: self._connections} | costs
