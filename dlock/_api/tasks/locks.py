"""The kinds of lock, their conditions, and the decorator behind `Client.synchronized`."""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable
from typing import ParamSpec, TypeVar, overload

from dlock import _checks
from dlock._api import guard
from dlock._api.tasks.base import Holdable, Sessions, run
from dlock._api.tasks.grants import Grant, MultiGrant
from dlock._checks import Duration
from dlock._errors import AcquireTimeout
from dlock._info import Info
from dlock._owners.kinds import OwnedCondition, ReentrantLock
from dlock._owners.multilock import OwnedMultiLock
from dlock._owners.owned import OneName, try_acquire
from dlock._primitives import info, lock, multilock
from dlock._primitives.synchronized import Synchronized
from dlock._protocol.options import Options
from dlock._runtime.base import Steps, T
from dlock._session import grant as core
from dlock._session.wait import Interrupt, OnQueued, check_wait

P = ParamSpec("P")
GrantT = TypeVar("GrantT")


class BaseLock(Holdable[GrantT]):
    """A handle is cheap, and tasks may share one."""

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
        wait_out_restart: bool = False,
    ) -> Steps[bool]:
        """Takes one hold. False only ever means that the lock was busy.

        Setting `interrupt` ends the wait. If it has to wait, it calls `on_queued(place)` once.
        With `wait_out_restart`, a `restart_grace` is waited out, and the timeout counts from its
        end. That is for a caller that takes False to mean that someone else is doing the work.
        """
        span = _checks.timeout(timeout, blocking)
        return self._acquire(span, interrupt, on_queued, wait_out_restart)

    def release(self) -> Steps[None]:
        """Gives back one hold. The last frees the lock. Raises `LockLostError` if it was lost.

        In asyncio the hold ends with the call, and awaiting it shows that Redis has heard.
        """
        return self._release(1)

    def hold(self, timeout: Duration | None = None) -> Hold[GrantT]:
        """A context manager and decorator that raises `AcquireTimeout` if the lock stays busy."""
        return Hold(self, _checks.timeout(timeout))

    def extend(self, seconds: Duration | None = None) -> Steps[None]:
        """Renews now, so that the lease lasts for at least `seconds`, or starts afresh.

        It also counts as a heartbeat, from which `max_hold` is counted.
        """
        return self._sessions.as_caller(self._owned.extend, _checks.extension(seconds))

    def owned(self) -> bool:
        """Whether the caller holds it. No I/O."""
        return self.hold_count > 0

    @property
    def hold_count(self) -> int:
        """How many holds or permits the caller has; 0 when it has none, or lost them."""
        caller = self._sessions.caller(anyone=bool(self._options.owner))
        return self._owned.hold_count(caller) if caller else 0

    @property
    def grant(self) -> GrantT | None:
        """The caller's grant; None when it is not held."""
        caller = self._sessions.caller(anyone=bool(self._options.owner))
        return self._owned.current_grant(caller) if caller else None

    @property
    def fair(self) -> bool:
        """Whether it waits in the order of arrival, and never barges."""
        return self._options.fair

    def _acquire(
        self,
        timeout: float,
        interrupt: Interrupt | None,
        on_queued: OnQueued | None,
        wait_out_restart: bool,
        count: int = 1,
        fields: bytes = b"",
    ) -> Steps[bool]:
        if interrupt is not None or on_queued is not None:
            check_wait(interrupt, on_queued)
        return self._sessions.as_caller(
            try_acquire, self._owned, timeout, interrupt, on_queued, count, fields, wait_out_restart
        )


class Hold(Holdable[GrantT]):
    """What `hold()` returns. It may be entered many times, and by many tasks."""

    def __init__(
        self, lock: BaseLock[GrantT], timeout: float, count: int = 1, fields: bytes = b""
    ) -> None:
        super().__init__(lock._sessions, lock._owned)
        self._timeout, self._count, self._fields = timeout, count, fields

    def __call__(self, function: Callable[P, Awaitable[T]]) -> Callable[P, Steps[T]]:
        """Makes an async function hold the lock whenever it runs."""
        guard.check_async_function(function)

        @functools.wraps(function)
        async def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            async with self:
                return guard.check_result(function, await function(*args, **kwargs))

        return guarded


class NamedLock(BaseLock[Grant]):
    """A lock on one name."""

    _owned: OneName

    @property
    def name(self) -> str:
        """The name by which every process knows it."""
        return self._options.name

    @property
    def token(self) -> int | None:
        """The fencing token of the caller's grant; None when it is not held."""
        grant = self.grant
        return grant.token if grant else None

    async def locked(self) -> bool:
        """Whether it is taken, as Redis sees it."""
        return await run(lock.is_locked(self._sessions.current, self._options))

    async def queue_length(self) -> int:
        """How many wait for it, in all processes."""
        return await run(lock.queue_length(self._sessions.current, self._options))

    async def info(self) -> Info:
        """The name's holders and waiters, in order."""
        return await run(info.info(self._sessions.current, self._options))

    async def position(self) -> int | None:
        """The place in the queue, from 1, of this handle's first waiter; None if it has none."""
        return await run(info.position(self._sessions.current, self._options))

    def release_after(self, seconds: Duration, *, grant: core.Grant | None = None) -> Steps[None]:
        """Gives up the last hold now, and has Redis keep everyone out for `seconds` more."""
        delay, anyone = _checks.delay(seconds), bool(self._options.owner)
        core.check_grant(grant)
        return self._sessions.start_as_caller(
            self._owned.release_after, delay, grant, anyone=anyone
        )

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r}>"


class Lock(NamedLock):
    """A reentrant mutex across processes. `Client.lock` makes one."""

    def condition(self, name: str = "default") -> Condition:
        """One of this lock's conditions, which every process knows by the same name."""
        return Condition(self, name)


class ReadLock(NamedLock):
    """The reentrant read side of an `RWLock`."""


class RWLock:
    """Many readers, or one writer. The writer may read too, but a reader may not write."""

    def __init__(self, sessions: Sessions, read: Options, write: Options) -> None:
        self.read = ReadLock(sessions, ReentrantLock(read))
        """The lock that readers share."""
        self.write = Lock(sessions, ReentrantLock(write))
        """The lock that keeps everyone else out."""

    @property
    def name(self) -> str:
        """The name by which every process knows it."""
        return self.write.name

    def __repr__(self) -> str:
        return f"<RWLock {self.name!r}>"


class Semaphore(NamedLock):
    """Leased permits, which belong to this handle. `Client.semaphore` makes one."""

    @property
    def permits(self) -> int:
        """How many may be held at once."""
        return self._options.limit

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        permits: int = 1,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
        wait_out_restart: bool = False,
    ) -> Steps[bool]:
        """Takes all of the permits, or none. False only ever means that too few were free."""
        span = _checks.timeout(timeout, blocking)
        count = _checks.integer(permits, "permits", most=self.permits)
        return self._acquire(span, interrupt, on_queued, wait_out_restart, count)

    def release(self, permits: int = 1, *, grant: core.Grant | None = None) -> Steps[None]:
        """Returns permits: those of `grant`, else the caller's newest, else the handle's oldest."""
        core.check_grant(grant)
        return self._release(_checks.integer(permits, "permits"), grant)

    def hold(self, timeout: Duration | None = None, *, permits: int = 1) -> Hold[Grant]:
        """A context manager and decorator that raises `AcquireTimeout` if too few come free."""
        span = _checks.timeout(timeout)
        return Hold(self, span, _checks.integer(permits, "permits", most=self.permits))

    async def available(self) -> int:
        """How many permits are free, as Redis sees it."""
        return await run(lock.available(self._sessions.current, self._options))

    async def locked(self) -> bool:
        """Whether no permit is free, as Redis sees it."""
        return not await self.available()


class MultiLock(BaseLock[MultiGrant]):
    """Several locks, held all together or not at all. `Client.multilock` makes one."""

    _owned: OwnedMultiLock

    @property
    def names(self) -> tuple[str, ...]:
        """The names, in the order in which they are waited for."""
        return self._owned.names

    @property
    def tokens(self) -> dict[str, int] | None:
        """The fencing token of each name; None when it is not held."""
        grant = self.grant
        return grant.tokens if grant else None

    async def locked(self) -> bool:
        """Whether any of the names is taken, as Redis sees it."""
        return await run(multilock.is_locked(self._sessions.current, self._owned.each))

    async def queue_length(self) -> int:
        """How many wait for any of the names, in all processes."""
        return await run(multilock.queue_length(self._sessions.current, self._owned.each))

    async def info(self) -> list[Info]:
        """Each name's holders and waiters."""
        session = self._sessions.current
        return [await run(info.info(session, options)) for options in self._owned.each]

    def __repr__(self) -> str:
        return f"<MultiLock {self.names!r}>"


class Condition(Holdable[Grant]):
    """Like `asyncio.Condition`, across processes."""

    def __init__(self, lock: Lock, name: str) -> None:
        super().__init__(lock._sessions, lock._owned)
        self._condition = OwnedCondition(lock._owned, name)
        self.name = self._condition.condition.name
        """The condition's own name."""
        self.acquire, self.release, self.locked = lock.acquire, lock.release, lock.locked

    def wait(
        self, timeout: Duration | None = None, *, interrupt: Interrupt | None = None
    ) -> Steps[bool]:
        """Gives up the lock until notified, and then takes it again. False after a timeout."""
        return self._sessions.as_caller(self._condition.wait, _checks.patience(timeout), interrupt)

    # Only in asyncio
    @overload
    def wait_for(
        self,
        predicate: Callable[[], Awaitable[T]],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[T]: ...

    # Only in asyncio
    @overload
    def wait_for(
        self,
        predicate: Callable[[], T],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[T]: ...

    def wait_for(
        self,
        predicate: Callable[[], Awaitable[T] | T],
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
    ) -> Steps[T]:
        """Waits until the predicate is true, under one deadline, and returns its last value."""
        span = _checks.patience(timeout)
        last: Steps[T] = self._sessions.as_caller(
            self._condition.wait_for, predicate, span, interrupt
        )
        return last

    def notify(self, n: int = 1) -> Steps[None]:
        """Moves the `n` oldest waiters to the lock's queue."""
        return self._sessions.start_as_caller(self._condition.notify, _checks.integer(n, "n", 0))

    def notify_all(self) -> Steps[None]:
        """Moves every waiter to the lock's queue."""
        return self.notify(_checks.MAX_COUNT)

    async def queue_length(self) -> int:
        """How many wait to be notified, in all processes."""
        return await run(self._condition.condition.queue_length(self._sessions.current))

    def __repr__(self) -> str:
        return f"<Condition {self.name!r} of {self._options.name!r}>"


def decorate(
    sessions: Sessions, given: Synchronized, function: Callable[P, Awaitable[T]]
) -> Callable[P, Steps[T | None]]:
    guard.check_async_function(function)
    options_of = given.locks_of(function)

    @functools.wraps(function)
    async def synchronized(*args: P.args, **kwargs: P.kwargs) -> T | None:
        hold = Lock(sessions, ReentrantLock(options_of(args, kwargs))).hold(given.timeout)
        # A skipping caller waits out `restart_grace`, or the job would run on no replica at all.
        hold._outlasts_restart, grant = given.skips, None
        try:
            async with hold as grant:
                await run(given.begin(grant))
                return guard.check_result(function, await function(*args, **kwargs))
        except AcquireTimeout:
            if grant or not given.skips:  # with a grant, the error is about some other lock
                raise
            return None

    return synchronized
