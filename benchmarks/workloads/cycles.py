"""Locks taken and released as fast as they go."""

import asyncio
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any

from benchmarks.contenders import Contender, Handles
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import FORK, Trial, fork

_WARM_UP = 50
_LEAD = 0.1  # seconds for everyone to get through the gate before the clock starts


def uncontended(trial: Trial, contender: Contender) -> Figures:
    lock = contender.connect(trial)(trial.name)
    _warm_up(lock, _WARM_UP)
    meter, cycles, start = Meter(trial.direct_url), 0, time.perf_counter()
    while (elapsed := time.perf_counter() - start) < trial.seconds:
        lock.acquire()
        lock.release()
        cycles += 1
    return {Figure.RATE: cycles / elapsed} | meter.per_cycle(cycles)


def uncontended_asyncio(trial: Trial, contender: Contender) -> Figures:
    async def run() -> Figures:
        lock = contender.connect(trial)(trial.name)
        for _ in range(_WARM_UP):
            await lock.acquire()
            await lock.release()
        meter, cycles, start = Meter(trial.direct_url), 0, time.perf_counter()
        while (elapsed := time.perf_counter() - start) < trial.seconds:
            await lock.acquire()
            await lock.release()
            cycles += 1
        return {Figure.RATE: cycles / elapsed} | meter.per_cycle(cycles)

    return asyncio.run(run())


def processes(trial: Trial, contender: Contender, count: int) -> Figures:
    """Each has a client of its own."""
    race = _Race(trial, count, FORK.Barrier)
    for _ in range(count):
        fork(lambda: race.compete(contender.connect(trial), warm_up=5))
    return race.judge(contender)


def threads(trial: Trial, contender: Contender, count: int) -> Figures:
    """They share one client."""
    race, handles = _Race(trial, count, threading.Barrier), contender.connect(trial)
    for _ in range(count):
        threading.Thread(target=race.compete, args=(handles, 1), daemon=True).start()
    return race.judge(contender)


class _Race:
    def __init__(self, trial: Trial, count: int, barrier: Callable[[int], Any]) -> None:
        self._trial, self._count = trial, count
        self._gate = barrier(count + 1)
        self._end = FORK.RawValue("d")
        self._counter = FORK.RawValue("q")  # guarded only by the lock being measured
        self._results = FORK.SimpleQueue()

    def compete(self, handles: Handles, warm_up: int) -> None:
        try:
            lock = handles(self._trial.name)
            self._gate.wait()  # warm up together, so that the waiting path is warm too
            _warm_up(lock, warm_up)
            self._gate.wait()
            self._gate.wait()
            self._results.put(self._cycle(lock))
        except Exception:
            self._results.put(traceback.format_exc())
            self._gate.abort()

    def judge(self, contender: Contender) -> Figures:
        try:
            self._gate.wait()  # everyone has started
            self._gate.wait()  # everyone is warm
            meter = Meter(self._trial.direct_url)
            self._end.value = time.monotonic() + _LEAD + self._trial.seconds
            self._gate.wait()
        except threading.BrokenBarrierError:
            raise RuntimeError(self._results.get()) from None
        cycles, in_time, waits = zip(*(self._result() for _ in range(self._count)), strict=True)
        if not any(cycles):
            raise RuntimeError("the time was up before anyone began: raise --seconds")
        if contender.exclusive and self._counter.value != sum(cycles):
            raise RuntimeError(f"{contender.label} had two holders at once")
        return {
            Figure.RATE: sum(in_time) / self._trial.seconds,
            Figure.WORST_WAIT: max(waits) * 1000,
        } | meter.per_cycle(sum(cycles))

    def _cycle(self, lock: Any) -> tuple[int, int, float]:
        cycles, in_time, worst_wait, end = 0, 0, 0.0, self._end.value
        time.sleep(max(end - self._trial.seconds - time.monotonic(), 0))
        while (asked := time.monotonic()) < end:
            lock.acquire()
            granted = time.monotonic()
            self._counter.value += 1
            lock.release()
            cycles += 1
            in_time += granted < end  # a late grant adds its wait, but nothing to the rate
            worst_wait = max(worst_wait, granted - asked)
        return cycles, in_time, worst_wait

    def _result(self) -> tuple[int, int, float]:
        if isinstance(result := self._results.get(), str):
            raise RuntimeError(result)
        return result


def _warm_up(lock: Any, cycles: int) -> None:
    for _ in range(cycles):
        lock.acquire()
        lock.release()
