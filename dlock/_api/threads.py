"""The client and its locks, for threads."""

from __future__ import annotations

import functools
import inspect
import math
from collections.abc import Callable
from types import TracebackType
from typing import ParamSpec, Self, TypeVar

import redis

from dlock import _checks
from dlock._api.base import Holdable, OnLost, Scope, check_interrupt, check_span, timed_out
from dlock._checks import Duration
from dlock._core import survey
from dlock._core.acquire import acquire
from dlock._core.entry import Grant
from dlock._core.release import Release, extend
from dlock._core.session import Session
from dlock._core.wait import GRACE, Interrupt, Wait
from dlock._drivers.threads import Threads, run
from dlock._errors import DlockError
from dlock._info import Info
from dlock._net import settings
from dlock._runtime import Caller, log

P = ParamSpec("P")
T = TypeVar("T")


class ThreadScope(Scope):
    def start(self) -> Self:
        self.runtime = Threads()
        self.session = self.new_session(self.runtime)
        return self

    def view(self) -> tuple[Session, Caller]:
        return self.session, self.runtime.caller()

    def at_exit(self) -> None:
        run(self.session.close(exiting=True))

    def after_fork(self) -> None:
        closed = self.session.ledger.closed
        self.session.ledger.disown("it belongs to the parent process")
        self.runtime.disown()
        self.start().session.ledger.closed = closed


class Client:
    """Makes locks on one Redis deployment. It does no I/O until a lock is used."""

    def __init__(
        self,
        server: str | redis.Redis | None = None,
        *,
        namespace: str = "dlock",
        lease: Duration = 10.0,
    ) -> None:
        self._scope = ThreadScope(settings.resolve(server, redis), namespace, lease).start()

    def lock(
        self,
        name: str,
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: OnLost | None = None,
    ) -> Lock:
        """A reentrant mutex."""
        spec = self._scope.spec(
            name, "lock", fair=fair, lease=lease, renew=renew, owner=owner, on_lost=on_lost
        )
        return Lock(self._scope, spec)

    def close(self) -> None:
        """Invalidates and releases what this client holds, and fails its waiters."""
        run(self._scope.session.close())
        self._scope.runtime.join(GRACE / 2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()


class Lock(Holdable[ThreadScope]):
    """A reentrant mutex across processes."""

    def _acquire(self, timeout: float, interrupt: Interrupt | None = None) -> Grant | None:
        session, caller = self._scope.view()
        wait = Wait(session.runtime, self._spec.name, timeout, interrupt)
        return run(acquire(session, self._spec, caller, wait))

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> bool:
        """Takes one hold. False only ever means that the lock was busy."""
        check_interrupt(interrupt)
        return self._acquire(_checks.timeout(timeout, blocking), interrupt) is not None

    def release(self) -> None:
        """Gives back one hold. The last one frees the lock."""
        self.__exit__(None, None, None)

    def _release(self) -> Release:
        session, caller = self._scope.view()
        return Release(session, self._spec, caller)

    def hold(self, timeout: Duration | None = None) -> Hold:
        """A context manager and decorator that raises `AcquireTimeout` if the lock stays busy."""
        return Hold(self, _checks.timeout(timeout))

    def __enter__(self) -> Grant:
        return self._enter(math.inf)

    def _enter(self, timeout: float) -> Grant:
        grant = self._acquire(timeout)
        if grant is None:
            raise timed_out(self._spec, timeout)
        return grant

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        release = None
        try:
            release = self._release()
            release.begin()
        except BaseException:  # Ctrl-C must not leave a hold that is renewed for ever
            (release or self._release()).begin()
            raise
        try:
            run(release.send())
        except DlockError as failure:
            if kind is None:
                raise
            log.debug("not raised over the body's own error: %s", failure)

    def extend(self, seconds: Duration | None = None) -> None:
        """Renews now, so that the hold lasts for at least `seconds`, or one lease."""
        session, caller = self._scope.view()
        run(extend(session, self._spec, caller, check_span(seconds)))

    def locked(self) -> bool:
        """Whether anyone holds it, as Redis sees it."""
        return run(survey.status(self._scope.session, self._spec))[1] > 0

    def queue_length(self) -> int:
        """How many wait for this name, in all processes."""
        return run(survey.status(self._scope.session, self._spec))[0]

    def info(self) -> Info:
        """The name's holders and waiters, in order."""
        return run(survey.info(self._scope.session, self._spec))


class Hold:
    """What `hold()` returns. It may be entered many times, and by many threads."""

    def __init__(self, lock: Lock, timeout: float) -> None:
        self._lock, self._timeout = lock, timeout

    def __enter__(self) -> Grant:
        return self._lock._enter(self._timeout)

    def __exit__(
        self,
        kind: type[BaseException] | None,
        error: BaseException | None,
        traceback: TracebackType | None,
    ) -> None:
        self._lock.__exit__(kind, error, traceback)

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        lazy = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
        if any(test(function) for test in lazy):
            raise TypeError(f"{function!r} would run after the lock had been released")

        @functools.wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            with self:
                return function(*args, **kwargs)

        return guarded
