"""What a holder sees of its hold, and how it is told of a loss."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, Protocol

from dlock._errors import LockLostError
from dlock._protocol.options import OnLost
from dlock._runtime.base import Lock
from dlock._session.requests import Requester
from dlock._session.transaction import Fence, Transaction
from dlock._state.entry import Entry, Loss


class _Table(Protocol):
    session: Requester

    @property
    def mutex(self) -> Lock: ...

    def is_valid(self, entry: Any) -> bool: ...
    def apply(self, entry: Any, event: Callable[[Entry, Any], None], argument: Any, /) -> None: ...
    def apply_from_any_thread(self, entry: Any, event: Callable[[Entry, float], None]) -> None: ...


def lost_error(entry: Entry) -> LockLostError:
    reason = entry.loss.value if entry.loss else "it was released"
    return LockLostError(f"the lock is no longer held: {reason}", entry.options.name)


class Grant:
    """One holder's turn with a lock, from the outermost acquire to the last release."""

    __slots__ = ("__weakref__", "_callbacks", "_entry", "_lost", "_observers", "_table")

    # Looked up late, since gevent may replace the class after this module has been imported.
    _new_event: Callable[[], Any] = staticmethod(lambda: threading.Event())  # noqa: PLW0108

    def __init__(self, table: _Table, entry: Entry) -> None:
        self._table, self._entry = table, entry
        self._lost: Any = None
        self._callbacks: tuple[OnLost, ...] = ()
        self._observers: tuple[Callable[[], object], ...] = ()

    @property
    def name(self) -> str:
        """The name of the lock."""
        return self._entry.options.name

    @property
    def token(self) -> int:
        """The fencing token: above that of every earlier grant for this name.

        It changes only across a wait on a condition, during which others may hold the lock.
        """
        return self._entry.token

    @property
    def valid(self) -> bool:
        """Whether the lock is still held, by the local clock. No I/O."""
        return self._table.is_valid(self._entry)

    @property
    def remaining(self) -> float:
        """Seconds for which the grant stays valid without another renewal or heartbeat."""
        until = min(self._entry.deadline, self._entry.stalls_at)
        return max(until - self._table.session.now(), 0.0) if self.valid else 0.0

    def heartbeat(self) -> None:
        """Shows that the work makes progress, so that `max_hold` counts from now. No I/O.

        Any thread may call it. It does nothing to a grant that is no longer valid.
        """
        if self.valid:
            self._table.apply_from_any_thread(self._entry, Entry.heartbeat)

    def check(self) -> None:
        """Raises `LockLostError` unless the grant is valid."""
        if not self.valid:
            raise lost_error(self._entry)

    @property
    def lost(self) -> threading.Event:
        """Set when the lock is lost, though not when it is released."""
        event: threading.Event = self._lost_event()
        return event

    def transaction(self) -> Transaction:
        """A context manager that queues redis-py's commands, for the Redis that has the lock.

        At the end of its block they run in one atomic step, once, and only if Redis still has this
        grant. Otherwise nothing is written, and `LockLostError` is raised. As with MULTI, a command
        that fails while it runs does not undo the others, and `UnavailableError` leaves open
        whether they ran.
        """
        return Transaction(fence_of([self], self.check))

    def _lost_event(self) -> Any:
        with self._table.mutex:
            self._lost = self._lost or self._new_event()
            if self._entry.loss:
                self._lost.set()
            return self._lost

    def __repr__(self) -> str:
        return f"<Grant {self.name!r} token={self.token} {'valid' if self.valid else 'ended'}>"


def check_grant(grant: object) -> None:
    if grant is not None and not isinstance(grant, Grant):
        raise TypeError(f"grant must be a dlock.Grant, not {type(grant).__name__}")


def new_event(grant: Grant) -> Any:
    """An event of the same sort as `grant.lost`: threading's or asyncio's."""
    return grant._new_event()


def fence_of(grants: list[Grant], check: Callable[[], None]) -> Fence:
    """`check` raises unless all of the grants are valid."""

    def lose(index: int) -> None:
        grant = grants[index]
        grant._table.apply(grant._entry, Entry.lose, Loss.MISSING)
        grant.check()

    return Fence(grants[0]._table.session, lambda: [g._entry for g in grants], check, lose)


def add_callback(grant: Grant, callback: OnLost) -> None:
    """Has `callback(grant)` run in the background after a loss, where it may take its time."""
    if callback not in grant._callbacks:
        grant._callbacks += (callback,)


def remove_callback(grant: Grant, callback: OnLost) -> None:
    grant._callbacks = tuple(other for other in grant._callbacks if other is not callback)


def add_observer(grant: Grant, observer: Callable[[], object]) -> None:
    """Has `observer()` called at the moment of a loss, with the mutex held. It must not wait."""
    with grant._table.mutex:
        grant._observers += (observer,)
        if grant._entry.loss:
            observer()


def remove_observer(grant: Grant, observer: Callable[[], object]) -> None:
    with grant._table.mutex:
        grant._observers = tuple(other for other in grant._observers if other != observer)


def report_loss(grant: Grant, call_back: bool) -> None:
    """It may be called again after Ctrl-C, and then runs no callback twice."""
    if grant._lost:
        grant._lost.set()
    for observer in grant._observers:
        observer()
    for callback in grant._callbacks if call_back else ():
        grant._callbacks = grant._callbacks[1:]
        grant._table.session.runtime.call_back(callback, grant)
