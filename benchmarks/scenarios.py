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
from benchmarks.workloads import (
    backlog,
    cold,
    crowds,
    cycles,
    empty,
    flood,
    idle,
    multilock,
    replicated,
    sharing,
    spread,
    startup,
)


@dataclass(frozen=True)
class Scenario:
    title: str
    rows: dict[str, Workload]
    ratios: tuple[tuple[Figure, str], ...] = ()  # a figure, and the row that it is divided by
    delay: float = 0.0  # added to each round trip
    max_rounds: int = sys.maxsize  # for those that are slow to set up or must outlast a lease
    watched: tuple[Figure, ...] = ()  # set against a baseline commit, though they have no ratio
    needs: str = "dlock"  # a module; a baseline commit that lacks it is left out

    @property
    def headlines(self) -> set[Figure]:
        """The figures that are set against a baseline commit."""
        return {figure for figure, _ in self.ratios}.union(self.watched)

    @property
    def ours(self) -> list[str]:
        """The rows that measure dlock, and so have a twin in a run with a baseline commit."""
        return [label for label in self.rows if label not in _NOT_OURS]


_OURS = (c.DLOCK, c.DLOCK_FAIR)
_PEERS = (c.REDIS_PY, c.REDIS_PY_EAGER, c.PYTHON_REDIS_LOCK, c.POTTERY)
_PIPELINE, _IMPORT = "bare pipeline", "import redis"
_LIST, _CELERY = "bare list", "plain Celery"
_JOBS = "dlock._primitives.jobs"  # it came with the gate
_COMPAT = "dlock.compat"
_NOT_OURS = {
    _LIST,
    _CELERY,
    _PIPELINE,
    _IMPORT,
    *(each.label for each in (*_PEERS, c.REDIS_PY_ASYNCIO_UNPOOLED, c.BARE)),
}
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


def _with_replicas(title: str, count: int) -> Scenario:
    settings = {"replicas=0": 0, "replicas=1": 1, "the default": None}
    return Scenario(
        f"{title}, under Sentinel with two replicas",
        {
            label: partial(replicated.tasks, replicas=n, count=count)
            for label, n in settings.items()
        },
        ((Figure.RATE, "replicas=0"), (Figure.RATE, "replicas=1")),
    )


def fixed() -> dict[str, Scenario]:
    """Those that have one size."""
    eight = _each(_OURS + _PEERS, cycles.processes, count=8)
    run = (str(Path(sysconfig.get_path("scripts"), "dlock")), "run", "a", "--", "true")
    commands = {"dlock run a -- true": run, _IMPORT: (sys.executable, "-c", "import redis")}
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
        "compat": Scenario(
            "redis-py's Lock with a queue: uncontended, one thread",
            _each((c.COMPAT, c.REDIS_PY), cycles.uncontended),
            (_VS_REDIS_PY,),
            needs=_COMPAT,
        ),
        "compat-asyncio": Scenario(
            "redis-py's Lock with a queue: uncontended, one asyncio task",
            _each((c.COMPAT_ASYNCIO, c.REDIS_PY_ASYNCIO), cycles.uncontended_asyncio),
            (_VS_REDIS_PY,),
            needs=_COMPAT,
        ),
        "compat-contended": Scenario(
            "redis-py's Lock with a queue: 8 processes",
            _each((c.COMPAT, c.REDIS_PY, c.REDIS_PY_EAGER), cycles.processes, count=8),
            (_VS_REDIS_PY, (Figure.WORST_WAIT, c.COMPAT.label)),
            needs=_COMPAT,
        ),
        "replicas": _with_replicas("One task", 1),
        "replicas-tasks": _with_replicas("256 tasks, each on its own name", 256),
        "permits": Scenario(
            f"A backlog of {sharing.JOB * 1000:g} ms jobs, with {sharing.PERMITS} permits",
            {"gate": sharing.busy_gate, "jobs": sharing.busy_jobs},
            max_rounds=1,
            watched=(Figure.IN_USE,),
            needs=_JOBS,
        ),
        "jobs": Scenario(
            "Empty jobs, one thread",
            {"dlock": empty.jobs, _LIST: empty.bare_list},
            ((Figure.JOB_RATE, _LIST),),
            max_rounds=3,
            needs=_JOBS,
        ),
        "startup": Scenario(
            "Start-up",
            {label: partial(startup.command, words=words) for label, words in commands.items()},
            ((Figure.DURATION, _IMPORT),),
        ),
    }


def scaled(scale: float) -> dict[str, Scenario]:
    """Those whose size is a multiple of the usual one."""
    crowd, threads, waiters = (max(round(usual * scale), 2) for usual in (10_000, 64, 20))
    rounds = 3 if scale <= 1 else 1
    # Among 640 threads pottery did not finish in two minutes.
    peers = [peer for peer in _PEERS if scale <= 1 or peer is not c.POTTERY]
    return (
        _many_names(scale)
        | _many_keys(scale)
        | {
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
                watched=(Figure.SET_UP, Figure.CLIENT_MEMORY, Figure.SERVER_MEMORY),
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
                watched=(Figure.ADMITTED,),
            ),
            "idle": Scenario(
                f"{waiters} idle waiters",
                _each((c.DLOCK, *_PEERS), idle.waiters, count=waiters),
                max_rounds=1,
                watched=(Figure.COMMAND_RATE,),
            ),
        }
    )


def _many_keys(scale: float) -> dict[str, Scenario]:
    """Gates and job queues, whose keys take turns."""
    jobs, starts, keys = (max(round(n * scale), 7) for n in (500, 700, 10_000))
    sizes = {f"{n * backlog.DEPTH:,} jobs in {n:,} keys": n for n in (10, keys)}
    few, gated = next(iter(sizes)), "dlock's Gated"
    return {
        "flood": Scenario(
            f"One tenant submits {jobs:,} jobs of {flood.JOB:g} s to {flood.SLOTS} Celery slots, "
            "then another submits one",
            {
                _CELERY: partial(flood.tenants, count=jobs, gated=False),
                gated: partial(flood.tenants, count=jobs, gated=True),
            },
            ((Figure.SMALL_WAIT, gated), (Figure.DRAINED, _CELERY)),
            max_rounds=1,
            needs="dlock.celery",
        ),
        "shares": Scenario(
            f"{starts:,} starts among three keys with backlogs",
            {
                "gate": partial(sharing.gate_shares, count=starts),
                "jobs": partial(sharing.job_shares, count=starts),
            },
            max_rounds=1,
            needs=_JOBS,
        ),
        "backlog": Scenario(
            "One worker, while 9 keys in 10 are at their limit, for over a lease",
            {label: partial(backlog.jobs, keys=n) for label, n in sizes.items()},
            ((Figure.JOB_TIME, few), (Figure.MEDIAN_JOB_TIME, few)),
            max_rounds=1,
            watched=(Figure.SERVER_MEMORY,),
            needs=_JOBS,
        ),
    }


def _many_names(scale: float) -> dict[str, Scenario]:
    """One client with many free locks, where all depends on how it shares its round trips."""
    tasks, threads, names, crowd = (max(round(n * scale), 2) for n in (256, 64, 100, 1000))
    rounds = sys.maxsize if scale <= 1 else 1
    locks = (c.DLOCK_ASYNCIO, c.REDIS_PY_ASYNCIO, c.REDIS_PY_ASYNCIO_UNPOOLED)
    rows = _each(locks, spread.tasks, count=tasks) | {_PIPELINE: partial(spread.bare, count=tasks)}
    ratios = (
        _VS_REDIS_PY,
        (Figure.RATE, c.REDIS_PY_ASYNCIO_UNPOOLED.label),
        (Figure.RATE, _PIPELINE),
    )
    title = f"{tasks:,} tasks, each on its own name"
    return {
        "tasks": Scenario(title, rows, ratios, max_rounds=rounds),
        "tasks-2ms": Scenario(f"{title}, 2 ms round trip", rows, ratios, 0.002, rounds),
        "tasks-10ms": Scenario(f"{title}, 10 ms round trip", rows, ratios, 0.01, rounds),
        "threads-2ms": Scenario(
            f"{threads} threads, each on its own name, 2 ms round trip",
            _each((c.DLOCK, c.REDIS_PY), spread.threads, count=threads),
            (_VS_REDIS_PY,),
            delay=0.002,
            max_rounds=rounds,
        ),
        "multilock": Scenario(
            "A free multilock, 10 ms round trip",
            {"one lock": multilock.one, f"{names:,} names": partial(multilock.many, count=names)},
            ((Figure.CYCLE_TIME, "one lock"),),
            delay=0.01,
            max_rounds=rounds,
        ),
        "cold": Scenario(
            f"{crowd:,} tasks lock and release once on a new client, 10 ms round trip",
            {
                "dlock": partial(cold.tasks, count=crowd, cached=True),
                "dlock, new server": partial(cold.tasks, count=crowd, cached=False),
                _PIPELINE: partial(cold.bare, count=crowd),
            },
            ((Figure.SCRIPT_CALLS, _PIPELINE),),
            delay=0.01,
            max_rounds=rounds,
            watched=(Figure.DURATION,),
        ),
    }
