"""A background job that starts on demand, and ends when idle."""

from __future__ import annotations

import functools
import math
from collections.abc import Awaitable, Callable

from dlock._runtime.base import IDLE, Runtime, log, new_mutex


class Worker:
    """Runs `step` again and again. Each step returns when the next is due, unless `wake` comes
    first. After a step that returns infinity, the job ends unless it is woken within IDLE seconds.
    """

    def __init__(self, runtime: Runtime, name: str, step: Callable[[], Awaitable[float]]) -> None:
        self._runtime, self._name, self._step = runtime, name, step
        self._lock = new_mutex()
        self.parker = runtime.parker()
        self._run_id: object = None
        self._woken = False
        self._idle_limit = IDLE

    def wake(self) -> None:
        with self._lock:
            self._woken = True
            if self._run_id:
                self.parker.unpark()
            else:
                # The id is set last, or a Ctrl-C could leave one for a job that never started.
                run_id = object()
                self._runtime.spawn(functools.partial(self._run, run_id), self._name)
                self._run_id = run_id

    def retire(self) -> None:
        """Makes the job end as soon as it is idle."""
        self._idle_limit = 0.0
        self.parker.unpark()

    async def _run(self, run_id: object) -> None:
        now = self._runtime.now
        while True:
            with self._lock:
                if self._run_id is not run_id:
                    return
                self._woken = False
            try:
                when = await self._step()
            except Exception:
                log.exception("%s failed, and will try again", self._name)
                when = now() + 0.1
            # A step that parks may take a `wake`'s permit, so `_woken` is checked as well.
            if when < math.inf or not self._woken:
                await self.parker.park(now() + self._idle_limit if when == math.inf else when)
            with self._lock:
                if when == math.inf and not self._woken:
                    self._run_id = None
