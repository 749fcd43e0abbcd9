"""How long a call may take, and what may end it early."""

from __future__ import annotations

import math
from collections.abc import Awaitable, Callable

from dlock import _checks
from dlock._errors import Interrupted
from dlock._runtime.base import Parker, Runtime, Stream, log, result_of
from dlock._runtime.deadline import NEVER, Deadline

ANSWER_TIME = 1.0  # seconds that Redis is given to answer, however short the timeout

OnQueued = Callable[[int], object]


class Interrupt:
    """Ends, from any thread or signal handler, the waits that were given it."""

    def __init__(self) -> None:
        self._set = False
        self._parkers: set[Parker] = set()

    def set(self) -> None:
        """Makes those waits, and later ones, raise `Interrupted`."""
        self._set = True
        for parker in self._parkers.copy():
            parker.interrupt()

    def is_set(self) -> bool:
        """Whether it has been set, and not cleared since."""
        return self._set

    def clear(self) -> None:
        """Lets it be used for another wait."""
        self._set = False


def check_wait(interrupt: object, on_queued: object) -> None:
    _checks.callback(on_queued, "on_queued")
    if interrupt is not None and not isinstance(interrupt, Interrupt):
        raise TypeError(f"interrupt must be a dlock.Interrupt, not {type(interrupt).__name__}")


class Wait:
    """One call that may have to wait."""

    __slots__ = (
        "_interrupt", "_name", "_parker", "_runtime", "deadline", "failed", "on_queued",
        "timeout_after_restart",
    )  # fmt: skip

    def __init__(
        self,
        runtime: Runtime,
        name: str,
        timeout: float = math.inf,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> None:
        if interrupt is not None or on_queued is not None:
            check_wait(interrupt, on_queued)
        self._runtime, self._name, self._interrupt = runtime, name, interrupt
        self.on_queued = on_queued
        self.deadline = timeout if timeout == math.inf else runtime.now() + timeout
        self._parker: Parker | None = None
        # A call that fails sets this first, in a statement that a second Ctrl-C cannot precede.
        # The session then gives up the call's entries, should its own clean-up not get that far.
        self.failed = False
        # If set, `restart_grace` is waited out, and the timeout starts again at its end. That is
        # for a caller that would take a busy name to mean that someone else is doing the work.
        self.timeout_after_restart: float | None = None

    def is_over(self) -> bool:
        return self._runtime.now() >= self.deadline

    def note_restart_grace(self, until: float) -> None:
        if self.timeout_after_restart is not None:
            self.deadline = max(self.deadline, until + self.timeout_after_restart)

    def first_try(self) -> Deadline:
        """A first attempt gets most of `ANSWER_TIME`, however long this process was held up."""
        if self.deadline == math.inf:
            return NEVER
        return Deadline(self.deadline + ANSWER_TIME, ANSWER_TIME * 0.75)

    async def report_place(self, place: bytes) -> None:
        """Logs that the call has to wait, and calls `on_queued` the first time."""
        log.debug("waiting for %r", self._name)
        if self.on_queued and place:
            callback, self.on_queued = self.on_queued, None
            await result_of(callback(int(place)))

    def check(self) -> None:
        """Raises if the wait's `Interrupt` has been set."""
        if self._interrupt and self._interrupt._set:
            raise Interrupted("the wait was interrupted", self._name)

    @property
    def parker(self) -> Parker:
        """Made on demand, since most calls never park."""
        self._parker = self._parker or self._runtime.parker()
        return self._parker

    def park(self, until: float, stream: Stream | None = None) -> Awaitable[None]:
        """On a `stream`, a thread may read its own wake-up, which saves a switch of threads."""
        parker = self.parker
        if self._interrupt:
            return self._park_interruptibly(self._interrupt, parker, until, stream)
        return stream.park(parker, until) if stream else parker.park(until)

    async def _park_interruptibly(
        self, interrupt: Interrupt, parker: Parker, until: float, stream: Stream | None
    ) -> None:
        try:
            interrupt._parkers.add(parker)
            self.check()
            await (stream.park(parker, until) if stream else parker.park(until))
        finally:
            interrupt._parkers.discard(parker)
        self.check()
