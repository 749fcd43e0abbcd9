"""Which locks meet in which workload."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

from benchmarks import contenders as c
from benchmarks import workloads


@dataclass(frozen=True)
class Scenario:
    title: str
    workload: Callable[[workloads.Trial], workloads.Sample]
    contenders: tuple[c.Contender, ...]
    baseline: c.Contender  # the one that ratios are taken against


SCENARIOS = {
    "uncontended": Scenario(
        "Uncontended, one thread",
        workloads.uncontended,
        (c.DLOCK, c.DLOCK_FAIR, c.REDIS_PY, c.PYTHON_REDIS_LOCK),
        baseline=c.REDIS_PY,
    ),
    "asyncio": Scenario(
        "Uncontended, one asyncio task",
        workloads.uncontended_asyncio,
        (c.DLOCK_ASYNCIO, c.DLOCK_ASYNCIO_FAIR, c.REDIS_PY_ASYNCIO),
        baseline=c.REDIS_PY_ASYNCIO,
    ),
    "contended": Scenario(
        "Contended, 8 processes",
        partial(workloads.contended, processes=8),
        (c.DLOCK, c.DLOCK_FAIR, c.REDIS_PY, c.REDIS_PY_EAGER, c.PYTHON_REDIS_LOCK),
        baseline=c.PYTHON_REDIS_LOCK,
    ),
}
