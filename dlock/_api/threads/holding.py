"""Acquiring and releasing, for every kind of lock."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from typing import Generic, ParamSpec, TypeVar

from dlock import _checks
from dlock._api.threads.scope import ThreadScope
from dlock._api.views import GrantT, Holdable, check_span, check_wait
from dlock._checks import Duration
from dlock._core.entry import Grant
from dlock._core.wait import Interrupt, OnQueued, Wait
from dlock._drivers.threads import run
from dlock._errors import DlockError
from dlock._runtime import log

P = ParamSpec("P")
T = TypeVar("T")


class Holding(Holdable[ThreadScope, GrantT]):
    def _acquire(
        self,
        timeout: float,
        count: int,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> GrantT | None:
        if interrupt is not None or on_queued is not None:
            check_wait(interrupt, on_queued)
        session, caller = self._scope.view()
        wait = Wait(session.runtime, self._spec.name, timeout, interrupt, on_queued)
        return run(self._take(session, caller, wait, count))

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> bool:
        """Takes one hold. False only ever means that the lock was busy."""
        return (
            self._acquire(_checks.timeout(timeout, blocking), 1, interrupt, on_queued) is not None
        )

    def release(self) -> None:
        """Gives back one hold. The last one frees the lock."""
        self._exit(None)

    def hold(self, timeout: Duration | None = None) -> Hold[GrantT]:
        """A context manager and decorator that raises `AcquireTimeout` if the lock stays busy."""
        return Hold(self, _checks.timeout(timeout), 1)

    def __enter__(self) -> GrantT:
        return self._enter(math.inf, 1)

    def _enter(self, timeout: float, count: int) -> GrantT:
        grant = self._acquire(timeout, count)
        if grant is None:
            raise self._timed_out(timeout)
        return grant

    # Every release runs here. Ctrl-C can strike at any call, and `with` must make as few as it can.
    def _exit(self, raised: object, *_: object, count: int = 1, grant: Grant | None = None) -> None:
        release = None
        try:
            release = self._give(*self._scope.view(), count, grant)
            release.begin()
        except BaseException:
            (release or self._give(*self._scope.view(), count, grant)).begin()
            raise
        try:
            run(release.send())
        except DlockError as failure:
            if not raised:
                raise
            log.debug("not raised over the body's own error: %s", failure)

    __exit__ = _exit

    def extend(self, seconds: Duration | None = None) -> None:
        """Renews now, so that the hold lasts for at least `seconds`, or one lease."""
        run(self._extend(*self._scope.view(), check_span(seconds)))

    def locked(self) -> bool:
        """Whether it is taken, as Redis sees it."""
        return run(self._locked(self._scope.session))

    def queue_length(self) -> int:
        """How many wait for it, in all processes."""
        return run(self._queue_length(self._scope.session))


class Hold(Generic[GrantT]):
    """What `hold()` returns. It may be entered many times, and by many threads."""

    def __init__(self, lock: Holding[GrantT], timeout: float, count: int) -> None:
        self._lock, self._timeout, self._count = lock, timeout, count

    def __enter__(self) -> GrantT:
        return self._lock._enter(self._timeout, self._count)

    def __exit__(self, raised: object, *_: object) -> None:
        self._lock._exit(raised, count=self._count)

    @staticmethod
    def _check_guardable(function: object) -> None:
        lazy = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
        if any(test(function) for test in lazy):
            raise TypeError(f"{function!r} would run after the lock had been released")

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        self._check_guardable(function)

        @functools.wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            with self:
                return function(*args, **kwargs)

        return guarded
