"""Which locks meet in which workload."""

import sys
import sysconfig
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import contenders as c
from benchmarks.figures import Figure, Figures
from benchmarks.trial import Workload
from benchmarks.workloads import crowds, cycles, idle, startup


@dataclass(frozen=True)
class Scenario:
    title: str
    rows: dict[str, Workload]
    ratios: tuple[tuple[Figure, str], ...] = ()  # a figure, and the row that it is divided by
    delay: float = 0.0  # added to each round trip
    max_rounds: int = sys.maxsize  # for those that are slow to set up or must outlast a lease


_OURS = (c.DLOCK, c.DLOCK_FAIR)
_PEERS = (c.REDIS_PY, c.REDIS_PY_EAGER, c.PYTHON_REDIS_LOCK, c.POTTERY)
_VS_REDIS_PY = (Figure.RATE, c.REDIS_PY.label)
_CONTENDED = (
    _VS_REDIS_PY,
    (Figure.RATE, c.PYTHON_REDIS_LOCK.label),
    (Figure.WORST_WAIT, c.DLOCK_FAIR.label),
)


def _each(
    contenders: Iterable[c.Contender], workload: Callable[..., Figures], **options: int
) -> dict[str, Workload]:
    return {each.label: partial(workload, contender=each, **options) for each in contenders}


def fixed() -> dict[str, Scenario]:
    """Those that have one size."""
    eight = _each(_OURS + _PEERS, cycles.processes, count=8)
    run = (str(Path(sysconfig.get_path("scripts"), "dlock")), "run", "a", "--", "true")
    commands = {"dlock run a -- true": run, "import redis": (sys.executable, "-c", "import redis")}
    return {
        "uncontended": Scenario(
            "Uncontended, one thread",
            # Nobody waits, so redis-py's polling interval plays no part.
            _each((*_OURS, c.REDIS_PY, c.PYTHON_REDIS_LOCK, c.POTTERY, c.BARE), cycles.uncontended),
            (_VS_REDIS_PY, (Figure.RATE, c.BARE.label)),
        ),
        "asyncio": Scenario(
            "Uncontended, one asyncio task",
            _each(
                (c.DLOCK_ASYNCIO, c.DLOCK_ASYNCIO_FAIR, c.REDIS_PY_ASYNCIO, c.POTTERY_ASYNCIO),
                cycles.uncontended_asyncio,
            ),
            (_VS_REDIS_PY,),
        ),
        "contended": Scenario("8 processes", eight, _CONTENDED),
        "distant": Scenario("8 processes, 2 ms round trip", eight, _CONTENDED, delay=0.002),
        "startup": Scenario(
            "Start-up",
            {label: partial(startup.command, words=words) for label, words in commands.items()},
            ((Figure.DURATION, "import redis"),),
        ),
    }


def scaled(scale: float) -> dict[str, Scenario]:
    """Those whose size is a multiple of the usual one."""
    crowd, threads, waiters = (max(round(usual * scale), 2) for usual in (10_000, 64, 20))
    rounds = 3 if scale <= 1 else 1
    # Among 640 threads pottery did not finish in two minutes.
    peers = [peer for peer in _PEERS if scale <= 1 or peer is not c.POTTERY]
    return {
        "threads": Scenario(
            f"{threads} threads of one process",
            _each((*_OURS, c.DLOCK_READER, *peers), cycles.threads, count=threads),
            (_VS_REDIS_PY,),
            max_rounds=rounds,
        ),
        "queue": Scenario(
            "Fair hand-offs among the tasks of one client",
            {f"{n:,} waiters": partial(crowds.hand_offs, count=n) for n in (100, crowd)},
            ((Figure.SERVER_TIME, "100 waiters"),),
            max_rounds=rounds,
        ),
        "footprint": Scenario(
            "One client, for over a lease",
            {
                f"{crowd:,} locks held": partial(crowds.holding, count=crowd),
                f"{crowd:,} tasks waiting": partial(crowds.waiting, count=crowd),
            },
            max_rounds=1,
        ),
        "burst": Scenario(
            "Tasks of one client that arrive at once",
            {f"{n:,} tasks": partial(crowds.burst, count=n) for n in (100, crowd)},
            ((Figure.QUEUEING, "100 tasks"),),
            max_rounds=1,
        ),
        "expiry": Scenario(
            "A live waiter behind a killed process",
            {
                f"{crowd:,} dead waiters": partial(crowds.dead, count=crowd, readers=False),
                f"{crowd:,} dead readers": partial(crowds.dead, count=crowd, readers=True),
            },
            max_rounds=1,
        ),
        "idle": Scenario(
            f"{waiters} idle waiters",
            _each((c.DLOCK, *_PEERS), idle.waiters, count=waiters),
            max_rounds=1,
        ),
    }
