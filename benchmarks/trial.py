"""One run of one workload, and the processes that it runs in."""

import multiprocessing
import os
import signal
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from benchmarks.figures import Figures

TIME_LIMIT = 300
FORK = multiprocessing.get_context("fork")


@dataclass(frozen=True)
class Trial:
    url: str
    direct_url: str  # the same server with no relay before it, for work that is not measured
    name: str  # of the lock
    seconds: float
    lease: int

    def names(self, count: int) -> list[str]:
        return [f"{self.name}:{number}" for number in range(count)]


Workload = Callable[[Trial], Figures]


class TrialError(Exception):
    """A workload raised, died or ran out of time."""


def isolated(workload: Workload, trial: Trial) -> Figures:
    """Run in a fresh process, so that no trial inherits another's heap or threads.

    The process is then killed with its children, so a workload need not take its crowd down.
    """
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["benchmarks.scenarios"])  # imports are paid for once
    results, sender = context.Pipe(duplex=False)
    process = context.Process(target=_run, args=(workload, trial, sender))
    process.start()
    sender.close()
    try:
        outcome = results.recv() if results.poll(TIME_LIMIT) else f"no result in {TIME_LIMIT} s"
    except EOFError:
        outcome = "the workload's process died"
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()  # in case it has no group of its own yet
        process.join()
        results.close()
    if isinstance(outcome, str):
        raise TrialError(outcome)
    return outcome


def fork(job: Callable[[], object]) -> BaseProcess:
    """Start a workload's child. Call it before the workload has threads."""

    def bounded() -> None:
        _limit_life()
        try:
            job()
        except Exception:  # one error raised in thousands of tasks has a huge traceback
            sys.exit(traceback.format_exc(limit=-5, chain=False))

    process = FORK.Process(target=bounded)
    process.start()
    return process


def _run(workload: Workload, trial: Trial, results: Connection) -> None:
    os.setsid()
    _limit_life()
    try:
        results.send(workload(trial))
    except Exception:
        results.send(traceback.format_exc(limit=-5, chain=False))
    signal.pause()  # keeps the group's id ours until it is killed


def _limit_life() -> None:
    signal.alarm(TIME_LIMIT + 5)  # even if the harness is killed
