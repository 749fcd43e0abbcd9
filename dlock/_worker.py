"""A client's background jobs."""

from __future__ import annotations

import functools
import math
from collections.abc import Awaitable, Callable

from dlock._runtime import IDLE, Mutex, Runtime, log


class Worker:
    """A background job that starts when it is woken, and ends once it has been idle for a while.

    `step` does what there is to do, and returns when to run it next: infinity if there is no need.
    """

    def __init__(
        self, runtime: Runtime, mutex: Mutex, name: str, step: Callable[[], Awaitable[float]]
    ) -> None:
        self._runtime, self._mutex, self._name, self._step = runtime, mutex, name, step
        self._parker = runtime.parker()
        self._run_id: object = None
        self._woken = False
        self._linger = IDLE

    def wake(self) -> None:
        with self._mutex:
            self._woken = True
            if self._run_id:
                self._parker.unpark()
            else:
                # Recorded last: Ctrl-C in between must not leave a job that only seems to run.
                run_id = object()
                self._runtime.spawn(functools.partial(self._run, run_id), self._name)
                self._run_id = run_id

    def retire(self) -> None:
        """Makes the job end as soon as it is idle."""
        self._linger = 0.0
        self._parker.unpark()

    async def _run(self, run_id: object) -> None:
        now = self._runtime.now
        while True:
            with self._mutex:
                if self._run_id is not run_id:
                    return
                self._woken = False
            try:
                when = await self._step()
            except Exception:
                log.exception("%s failed, and will try again", self._name)
                when = now() + 0.1
            await self._parker.park(now() + self._linger if when == math.inf else when)
            with self._mutex:
                if when == math.inf and not self._woken:
                    self._run_id = None
