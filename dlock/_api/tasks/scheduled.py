"""The gate and the job queue, which share permits among keys."""

from __future__ import annotations

from dlock import _checks
from dlock._api.tasks.base import Holdable, Sessions, run
from dlock._api.tasks.grants import Grant
from dlock._api.tasks.locks import Hold, NamedLock
from dlock._api.tasks.synchronizers import Named
from dlock._checks import Duration
from dlock._info import Info, Stats
from dlock._owners.kinds import JobTaker, Permits
from dlock._primitives import info, jobs
from dlock._primitives.scheduler import UNSET, Rate, Scheduler, Unset, gate_fields
from dlock._runtime.base import Steps
from dlock._session import grant as core
from dlock._session.wait import Interrupt, OnQueued, check_wait


class Limited:
    """The limits of a gate or a job queue."""

    _sessions: Sessions
    _scheduler: Scheduler

    async def configure(
        self,
        *,
        permits: int | Unset | None = UNSET,
        per_key: int | Unset | None = UNSET,
        rate: Rate | Unset | None = UNSET,
        key: str | None = None,
        weight: int | Unset = UNSET,
    ) -> None:
        """Stores the limits that are given: for all keys, or one `key`'s `weight` and `permits`.

        They take effect at once, override every handle's, and last until `reset()`.
        """
        limits = {"permits": permits, "per_key": per_key, "rate": rate, "weight": weight}
        await run(self._scheduler.configure(self._sessions.current, key, **limits))

    async def reset(self, *, key: str | None = None) -> None:
        """Removes all stored limits, or those of one `key`."""
        await run(self._scheduler.reset(self._sessions.current, key))

    async def stats(self) -> Stats:
        """What runs and what waits, in all and for each busy key, and the limits in force."""
        return await run(self._scheduler.stats(self._sessions.current))


class Gate(Limited, NamedLock):
    """Permits that keys take turns at. They belong to this handle. `Client.gate` makes one."""

    _fields = gate_fields("", 0)  # for `with gate`

    def __init__(self, sessions: Sessions, scheduler: Scheduler) -> None:
        super().__init__(sessions, Permits(scheduler.options))
        self._scheduler = scheduler

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        key: str = "",
        priority: int = 0,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
        wait_out_restart: bool = False,
    ) -> Steps[bool]:
        """Takes a permit for `key`. False only ever means that its turn did not come in time."""
        span = _checks.timeout(timeout, blocking)
        fields = gate_fields(key, priority)
        return self._acquire(span, interrupt, on_queued, wait_out_restart, 1, fields)

    def release(self, *, grant: core.Grant | None = None) -> Steps[None]:
        """Returns a permit: that of `grant`, else the caller's newest, else the handle's oldest."""
        core.check_grant(grant)
        return self._release(1, grant)

    def hold(
        self, timeout: Duration | None = None, *, key: str = "", priority: int = 0
    ) -> Hold[Grant]:
        """A context manager and decorator that raises `AcquireTimeout` if no turn comes in time."""
        return Hold(self, _checks.timeout(timeout), 1, gate_fields(key, priority))

    async def locked(self) -> bool:
        """Whether all of the permits are taken, as Redis sees it."""
        return await run(self._scheduler.is_full(self._sessions.current))

    async def queue_length(self) -> int:
        """How many wait for a permit, for any key and in all processes."""
        return await run(self._scheduler.waiting(self._sessions.current))


class Job(jobs.BaseJob[Grant]):
    """A job that this worker is running."""


class Take(Holdable[Job]):
    """What `take()` and `claim()` return."""

    def __init__(
        self,
        sessions: Sessions,
        taker: JobTaker,
        timeout: float,
        interrupt: Interrupt | None = None,
        fields: bytes = b"",
    ) -> None:
        check_wait(interrupt, None)
        super().__init__(sessions, taker)
        self._timeout, self._interrupt, self._fields = timeout, interrupt, fields


class Jobs(Limited, Named):
    """Jobs that wait in Redis, and whose keys take turns. `Client.jobs` makes one."""

    def __init__(self, sessions: Sessions, queue: jobs.Jobs) -> None:
        super().__init__(sessions, queue.options)
        self._queue, self._scheduler, self._taker = queue, queue.scheduler, JobTaker(queue)

    async def submit(
        self, payload: bytes | str, *, key: str = "", priority: int = 0, id: str | None = None
    ) -> str:
        """Stores a job and returns its id. An `id` that waits or runs is not added again."""
        return await run(self._queue.submit(self._sessions.current, payload, key, priority, id))

    def take(self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None) -> Take:
        """A context manager that waits for the next job that may run, or raises `AcquireTimeout`.

        Its end finishes the job, also after an `Exception`. If the worker dies, loses its grant,
        or is cancelled or interrupted, the job goes back to the front of its key's line.
        """
        return Take(self._sessions, self._taker, _checks.timeout(timeout), interrupt)

    def claim(self, id: str, token: int) -> Take:
        """Like `take`, for a job that another worker has taken and passes on, with its permit.

        Raises `LockLostError` unless the grant with that `token` still has it, so only one claim
        succeeds. That grant's `lost` is then set, and the end of its block does nothing.
        """
        return Take(self._sessions, self._taker, 0.0, fields=jobs.claim_fields(id, token))

    async def cancel(self, id: str) -> bool:
        """Removes a job that has not started. False if there is none with that id."""
        return await run(self._queue.cancel(self._sessions.current, id))

    async def queue_length(self) -> int:
        """How many jobs have not started."""
        return await run(self._scheduler.waiting(self._sessions.current))

    async def info(self) -> Info:
        """The workers that run a job, as its holders, and those that wait for one."""
        return await run(info.info(self._sessions.current, self._options))
