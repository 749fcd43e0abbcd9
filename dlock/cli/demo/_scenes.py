"""What the demo's processes do, and what is measured. Nothing here prints.

Times are `time.monotonic()`, which all processes of one machine share.
"""

import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, ExitStack, nullcontext, suppress
from dataclasses import dataclass
from itertools import chain
from operator import attrgetter

import click
import redis

import dlock
from dlock.cli.demo._workers import NAMES, TIMEOUT, Setup, Store, Worker, WorkerPool

DEPOSITS = 100
AMOUNT = 10
CONTEST_TIME = 1.0
CONTEST_HOLD = 0.015
FLOOD_PERMITS = 2
FLOOD_HOLD = 0.03
FLOOD_CALLS = 10  # from each process but the small tenant's
SMALL_CALLS = 3
SMALL = NAMES[-1]
CRASH_LEASE = 1.0
_CRASH_AFTER = 1.5 * CRASH_LEASE  # long enough to show that a live holder is renewed
_SUCCESSOR_HOLD = 0.25
_BALANCE_TTL = 60  # seconds; in case the demo is killed before it cleans up
_LOCKS = ("account", "fair", "nonfair", "semaphore", "gate", "crash")


@dataclass(frozen=True)
class Ledger:
    deposited: int
    balance: int


@dataclass(frozen=True)
class Turn:
    """One process's wait for the lock, and its hold."""

    who: str
    asked: float
    got: float
    left: float
    token: int


@dataclass(frozen=True)
class Crash:
    victim: Turn  # it `left` when it was killed
    successors: list[Turn]


def bank(pool: WorkerPool, store: Store, *, locked: bool) -> Ledger:
    """Every process deposits into one account."""
    store.set(pool.setup.balance_key, 0, ex=_BALANCE_TTL)
    pool.run(_connect)
    deposited = sum(pool.run(_deposit, locked))
    return Ledger(deposited, _balance(pool.setup, store))


def contest(pool: WorkerPool, *, fair: bool) -> list[Turn]:
    """Every process asks for the lock again as soon as it has released it."""
    turns = pool.run(_compete, fair, time.monotonic() + CONTEST_TIME)
    return sorted(chain.from_iterable(turns), key=attrgetter("got"))


def flood(pool: WorkerPool, client: dlock.Client, *, gated: bool) -> list[Turn]:
    """One tenant's processes fill the queue, and then the small tenant's joins it."""
    permits = _permits(client, pool.setup, gated)
    with ExitStack() as held:  # every permit, until all have queued, so both rounds start alike
        for _ in range(FLOOD_PERMITS):
            held.enter_context(permits.hold(TIMEOUT))
        queued = 0
        for name in NAMES:
            calls = SMALL_CALLS if name == SMALL else FLOOD_CALLS
            pool.start(name, _call_at_once, gated, calls)
            queued += calls
            _await_queue(permits, queued, name)
    return sorted(chain.from_iterable(map(pool.result, NAMES)), key=attrgetter("got"))


def crash(pool: WorkerPool, client: dlock.Client) -> Crash:
    """One process takes the lock, the others queue up, and the first gets SIGKILL."""
    victim, others = NAMES[0], NAMES[1:]
    pool.start(victim, _take_and_keep)
    asked, got, token = pool.result(victim)
    lock = client.lock(pool.setup.name("crash"))
    for place, name in enumerate(others, start=1):
        time.sleep(0.15)  # so that the timeline shows the order of arrival
        pool.start(name, _take_over)
        _await_queue(lock, place, name)
    time.sleep(max(0.0, got + _CRASH_AFTER - time.monotonic()))
    killed = time.monotonic()
    pool.kill(victim)
    successors = sorted((pool.result(name) for name in others), key=attrgetter("got"))
    return Crash(Turn(victim, asked, got, killed, token), successors)


def clean_up(setup: Setup, store: Store) -> None:
    """Delete the run's keys now. Left alone, a lock's last token lingers for a lease."""
    locks = [f"{setup.target.namespace}:{{{setup.name(lock)}}}" for lock in _LOCKS]
    with suppress(redis.RedisError):  # all of them expire anyway
        for _ in range(2):  # Redis may run a killed worker's last request after the first
            store.delete(setup.balance_key, *locks)


def _await_queue(lock: dlock.Lock | dlock.Semaphore | dlock.Gate, length: int, who: str) -> None:
    deadline = time.monotonic() + TIMEOUT
    while lock.queue_length() < length:
        if time.monotonic() > deadline:
            raise click.ClickException(f"process {who} never joined the queue")
        time.sleep(0.01)


def _permits(client: dlock.Client, setup: Setup, gated: bool) -> dlock.Semaphore | dlock.Gate:
    if gated:
        return client.gate(setup.name("gate"), FLOOD_PERMITS)
    return client.semaphore(setup.name("semaphore"), FLOOD_PERMITS, fair=True)


def _balance(setup: Setup, store: Store) -> int:
    balance = store.get(setup.balance_key)
    return int(balance) if isinstance(balance, bytes | str) else 0


# The rest runs in the worker processes.


def _connect(worker: Worker) -> None:
    """Get start-up out of the way, so that the processes really do run at the same time."""
    worker.store.ping()
    worker.client.lock(worker.setup.name("account")).locked()


def _deposit(worker: Worker, locked: bool) -> int:
    setup = worker.setup
    guard = worker.client.lock(setup.name("account")) if locked else nullcontext()
    for _ in range(DEPOSITS):
        with guard:
            balance = _balance(setup, worker.store)
            time.sleep(0.001)  # the work between a read and its write
            worker.store.set(setup.balance_key, balance + AMOUNT, ex=_BALANCE_TTL)
    return DEPOSITS * AMOUNT


def _compete(worker: Worker, fair: bool, until: float) -> list[Turn]:
    lock = worker.client.lock(worker.setup.name("fair" if fair else "nonfair"), fair=fair)
    turns = [_take_turn(worker, lock, CONTEST_HOLD)]
    while time.monotonic() < until:
        turns.append(_take_turn(worker, lock, CONTEST_HOLD))
    return turns


def _call_at_once(worker: Worker, gated: bool, calls: int) -> list[Turn]:
    permits = _permits(worker.client, worker.setup, gated)
    tenant = "small" if worker.name == SMALL else "flood"

    def call(_: int) -> Turn:
        hold = permits.hold(key=tenant) if isinstance(permits, dlock.Gate) else permits.hold()
        return _take_turn(worker, hold, FLOOD_HOLD)

    with ThreadPoolExecutor(calls) as threads:
        return list(threads.map(call, range(calls)))


def _crash_lock(worker: Worker) -> dlock.Lock:
    return worker.client.lock(worker.setup.name("crash"), fair=True, lease=CRASH_LEASE)


def _take_and_keep(worker: Worker) -> tuple[float, float, int | None]:
    lock = _crash_lock(worker)
    asked = time.monotonic()
    lock.acquire()
    return asked, time.monotonic(), lock.token


def _take_over(worker: Worker) -> Turn:
    return _take_turn(worker, _crash_lock(worker), _SUCCESSOR_HOLD)


def _take_turn(worker: Worker, lock: AbstractContextManager[dlock.Grant], seconds: float) -> Turn:
    asked = time.monotonic()
    with lock as grant:
        got = time.monotonic()
        time.sleep(seconds)
        return Turn(worker.name, asked, got, time.monotonic(), grant.token)
