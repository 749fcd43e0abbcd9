"""dlock with thousands of holds or waiters."""

import asyncio
import json
import resource
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from functools import partial
from typing import Any

import redis

import dlock
import dlock.asyncio
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import FORK, TIME_LIMIT, Trial, fork

WATCH = 1.1  # leases for which a crowd is watched: without renewal, all of it would expire
_WAVE = 250  # tasks that arrive together; what more of them cost is for `burst` to show


def holding(trial: Trial, count: int) -> Figures:
    client = dlock.Client(trial.url, lease=trial.lease)
    footprint, grants = _Footprint(trial, count), []
    for number in range(count):
        lock = client.lock(f"{trial.name}:{number}")
        lock.acquire()
        grants.append(lock.grant)
    footprint.ready()
    time.sleep(WATCH * trial.lease)
    missed = sum(not (grant and grant.valid) for grant in grants)
    return {Figure.MISSED: missed} | footprint.figures()


def waiting(trial: Trial, count: int) -> Figures:
    async def run() -> Figures:
        lock = dlock.asyncio.Client(trial.url, lease=trial.lease).lock(trial.name, fair=True)
        footprint = _Footprint(trial, count)
        await lock.acquire()
        _crowd = await gather(count, partial(_stay, lock), lock.queue_length)
        footprint.ready()
        await asyncio.sleep(WATCH * trial.lease)
        figures = footprint.figures()
        # A waiter that missed its lease is gone, or has queued again and is younger.
        ages = [waiter.age for waiter in (await lock.info()).waiters]
        return {Figure.MISSED: count - sum(age >= WATCH * trial.lease for age in ages)} | figures

    return abandon(run())


def burst(trial: Trial, count: int) -> Figures:
    """Tasks all ask for a held lock in the same instant."""

    async def run() -> Figures:
        lock = dlock.asyncio.Client(trial.url, lease=trial.lease).lock(trial.name, fair=True)
        # Another client holds and counts, so as not to stand in line behind the burst.
        holder = dlock.asyncio.Client(trial.url, lease=10 * TIME_LIMIT).lock(trial.name)
        await holder.acquire()
        start = time.monotonic()
        _crowd = await gather(count, partial(_stay, lock), holder.queue_length, wave=count)
        return {Figure.QUEUEING: (time.monotonic() - start) * 1e6 / count}

    return abandon(run())


def hand_offs(trial: Trial, count: int) -> Figures:
    """Each task queues again after its turn, so the queue keeps its length."""
    turns = 0

    async def take_turns(lock: Any) -> None:
        nonlocal turns
        while True:  # until the trial's process ends
            async with lock:
                turns += 1

    async def run() -> Figures:
        # So long a lease keeps renewals, whose cost goes by time, out of the cost of a hand-off.
        lock = dlock.asyncio.Client(trial.url, lease=10 * TIME_LIMIT).lock(trial.name, fair=True)
        await lock.acquire()
        _crowd = await gather(count, partial(take_turns, lock), lock.queue_length)
        await lock.release()
        await asyncio.sleep(trial.seconds / 5)
        meter, before, start = Meter(trial.url), turns, time.monotonic()
        await asyncio.sleep(trial.seconds)
        cycles = turns - before
        return {Figure.RATE: cycles / (time.monotonic() - start)} | meter.per_cycle(max(cycles, 1))

    return abandon(run())


def dead(trial: Trial, count: int, *, readers: bool) -> Figures:
    """A process is killed with its readers, or with a holder and its waiters. A writer waits."""
    ready, sender = FORK.Pipe(duplex=False)

    async def doomed() -> None:
        lock = dlock.asyncio.Client(trial.url, lease=trial.lease).rwlock(trial.name, fair=True)
        if readers:
            held: list[None] = []
            job = partial(_stay, lock.read, held)
            _crowd = await gather(count, job, lambda: asyncio.sleep(0, len(held)))
        else:
            await lock.write.acquire()  # one of the crowd, so that the longest queue has room left
            _crowd = await gather(count - 1, partial(_stay, lock.write), lock.write.queue_length)
        sender.send(None)
        await asyncio.sleep(TIME_LIMIT)

    victim = fork(lambda: abandon(doomed()))
    sender.close()
    ready.recv()
    victim.kill()
    killed = time.time()  # the server's clock too
    victim.join()
    meter = Meter(trial.url)
    state = json.loads(redis.Redis.from_url(trial.url).hget(f"dlock:{{{trial.name}}}", "state"))
    dlock.Client(trial.url, lease=trial.lease).lock(trial.name, fair=True).acquire()
    admitted = time.time()
    late = admitted * 1000 - state["horizon"]
    return {Figure.ADMITTED: admitted - killed, Figure.LATE: late} | meter.slow_scripts()


class _Footprint:
    """What a crowd adds to this process and to the server."""

    def __init__(self, trial: Trial, count: int) -> None:
        self._meter, self._count = Meter(trial.url), count
        self._memory, self._start, self._set_up = _peak_memory(), time.monotonic(), 0.0

    def ready(self) -> None:
        self._set_up = time.monotonic() - self._start

    def figures(self) -> Figures:
        scripts = self._meter.slow_scripts()
        return {
            Figure.SET_UP: self._set_up,
            Figure.CONNECTIONS: self._meter.growth("connected_clients"),
            Figure.THREADS: threading.active_count() - 1,
            Figure.CLIENT_MEMORY: (_peak_memory() - self._memory) / self._count,
            Figure.SERVER_MEMORY: self._meter.server_memory() / self._count,
        } | scripts


def _peak_memory() -> int:
    unit = 1 if sys.platform == "darwin" else 1024
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * unit


def abandon(main: Coroutine[Any, Any, Any]) -> Any:
    """Unlike asyncio.run, this spends no time on cancelling the crowd."""
    return asyncio.new_event_loop().run_until_complete(main)


async def _stay(lock: Any, held: list[None] | None = None) -> None:
    await lock.acquire()
    if held is not None:
        held.append(None)
    await asyncio.sleep(TIME_LIMIT)  # an owner that has ended is not renewed


async def gather(
    count: int, job: Callable[[], Any], arrived: Callable[[], Awaitable[int]], wave: int = _WAVE
) -> list[asyncio.Task[None]]:
    """Start tasks in waves. The caller must keep them, since the loop holds them only weakly."""
    crowd: list[asyncio.Task[None]] = []
    while len(crowd) < count:
        tasks = [asyncio.create_task(job()) for _ in range(min(wave, count - len(crowd)))]
        crowd += tasks
        while await arrived() < len(crowd):
            for task in tasks:
                if task.done():
                    task.result()  # raises what kept it out
            await asyncio.sleep(0.005)
    return crowd
