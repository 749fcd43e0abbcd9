"""One run of a job, shared by all who want its result meanwhile."""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable

from dlock._errors import NoThread
from dlock._runtime.base import Parker, Runtime, new_mutex
from dlock._runtime.deadline import Deadline

Job = Callable[[], Awaitable[None]]


class _Flight:
    def __init__(self) -> None:
        self.parkers: dict[Parker, None] = {}
        self.done = False
        self.error: Exception | None = None


class SingleFlight:
    """The job runs in the background, so no caller's timeout or cancellation can cut it short."""

    def __init__(self, runtime: Runtime, name: str) -> None:
        self._runtime, self._name = runtime, name
        self._lock = new_mutex()
        self._flight: _Flight | None = None

    def start(self, job: Job) -> _Flight | None:
        """Starts the job unless a run is under way. Returns None if no thread can be started."""
        with self._lock:
            if self._flight is None or self._flight.done:
                flight = _Flight()
                try:
                    self._runtime.spawn(functools.partial(self._run, job, flight), self._name)
                except NoThread:
                    return None
                self._flight = flight
            return self._flight

    async def join(self, job: Job, deadline: Deadline, late: Exception) -> Exception | None:
        """Returns what the job raised, or `late` if the deadline passes first."""
        flight, parker = self.start(job), self._runtime.parker()
        if flight is None:  # the interpreter may be exiting, and its clean-up needs the job
            await self._run(job, flight := _Flight())
        flight.parkers[parker] = None
        try:
            while not flight.done:
                if deadline.has_passed(self._runtime.now()):
                    return late
                await parker.park(deadline.at)
        finally:
            del flight.parkers[parker]
        return flight.error

    async def _run(self, job: Job, flight: _Flight) -> None:
        try:
            await job()
        except Exception as error:
            flight.error = error
        flight.done = True
        for parker in flight.parkers.copy():
            parker.unpark()
