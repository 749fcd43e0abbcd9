"""The kinds of lock."""

from __future__ import annotations

from dlock import _checks
from dlock._api.threads.condition import Condition
from dlock._api.threads.holding import BaseLock, Hold
from dlock._api.threads.sessions import ThreadSessions
from dlock._checks import Duration
from dlock._info import Info
from dlock._primitives import info, lock, multilock, semaphore
from dlock._primitives.holdable import OneName, check_grant
from dlock._primitives.multilock import MultiGrant
from dlock._runtime.threads import run
from dlock._session.grant import Grant
from dlock._session.wait import Interrupt, OnQueued


class NamedLock(BaseLock[Grant]):
    """A lock on one name."""

    _primitive: OneName

    @property
    def name(self) -> str:
        """The name by which every process knows it."""
        return self._options.name

    @property
    def token(self) -> int | None:
        """The fencing token of the caller's grant; None when it is not held."""
        grant = self.grant
        return grant.token if grant else None

    def info(self) -> Info:
        """The name's holders and waiters, in order."""
        return run(info.info(self._sessions.current, self._options))

    def position(self) -> int | None:
        """The place in the queue, from 1, of this handle's first waiter; None if it has none."""
        return run(info.position(self._sessions.current, self._options))

    def release_after(self, seconds: Duration, *, grant: Grant | None = None) -> None:
        """Gives up the last hold now, and has Redis keep everyone out for `seconds` more."""
        delay = _checks.delay(seconds)
        run(self._primitive.release_after(*self._sessions.caller(), delay, grant).send())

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

    def __init__(self, sessions: ThreadSessions, read: lock.Lock, write: lock.Lock) -> None:
        self.read = ReadLock(sessions, read)
        """The lock that readers share."""
        self.write = Lock(sessions, write)
        """The lock that keeps everyone else out."""

    @property
    def name(self) -> str:
        """The name by which every process knows it."""
        return self.write.name

    def __repr__(self) -> str:
        return f"<RWLock {self.name!r}>"


class Semaphore(NamedLock):
    """Leased permits, which belong to this handle. `Client.semaphore` makes one."""

    _primitive: semaphore.Semaphore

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
    ) -> bool:
        """Takes all of the permits, or none. False only ever means that too few were free."""
        span, count = _checks.timeout(timeout, blocking), self._primitive.check_permits(permits)
        return self._acquire(span, count, interrupt, on_queued)

    def release(self, permits: int = 1, *, grant: Grant | None = None) -> None:
        """Returns permits: those of `grant`, else the caller's newest, else the handle's oldest."""
        check_grant(grant)
        self._exit(None, count=_checks.integer(permits, "permits"), grant=grant)

    def hold(self, timeout: Duration | None = None, *, permits: int = 1) -> Hold[Grant]:
        """A context manager and decorator that raises `AcquireTimeout` if too few come free."""
        return Hold(self, _checks.timeout(timeout), self._primitive.check_permits(permits))

    def available(self) -> int:
        """How many permits are free, as Redis sees it."""
        return run(self._primitive.available(self._sessions.current))


class MultiLock(BaseLock[MultiGrant]):
    """Several locks, held all together or not at all. `Client.multilock` makes one."""

    _primitive: multilock.MultiLock

    @property
    def names(self) -> tuple[str, ...]:
        """The names, in the order in which they are waited for."""
        return self._primitive.names

    @property
    def tokens(self) -> dict[str, int] | None:
        """The fencing token of each name; None when it is not held."""
        grant = self.grant
        return grant.tokens if grant else None

    def info(self) -> list[Info]:
        """Each name's holders and waiters."""
        session = self._sessions.current
        return [run(info.info(session, lock.options)) for lock in self._primitive.locks]

    def __repr__(self) -> str:
        return f"<MultiLock {self.names!r}>"
