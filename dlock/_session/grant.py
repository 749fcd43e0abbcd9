"""What a holder sees of its hold."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, Protocol

from dlock._errors import LockLostError
from dlock._protocol.options import OnLost
from dlock._runtime.base import Lock, Runtime
from dlock._session.transaction import Transaction
from dlock._state.entry import Entry


class _Table(Protocol):
    runtime: Runtime

    @property
    def mutex(self) -> Lock: ...

    def is_valid(self, entry: Any) -> bool: ...


def lost_error(entry: Entry) -> LockLostError:
    reason = entry.loss or "it was released"
    return LockLostError(f"the lock is no longer held: {reason}", entry.options.name)


class Grant:
    """One stay in a lock, from the outermost acquire to the last release."""

    __slots__ = ("__weakref__", "_callbacks", "_entry", "_groups", "_lost", "_table")

    _new_event: Callable[[], Any] = staticmethod(lambda: threading.Event())  # noqa: PLW0108

    def __init__(self, table: _Table, entry: Entry) -> None:
        self._table, self._entry = table, entry
        self._lost: Any = None
        self._callbacks: tuple[OnLost, ...] = ()
        self._groups: dict[bytes, Any] | None = None  # what is lost if this grant is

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
        """Seconds for which the grant stays valid without another renewal."""
        return max(self._entry.deadline - self._table.runtime.now(), 0.0) if self.valid else 0.0

    def check(self) -> None:
        """Raises `LockLostError` unless the grant is valid."""
        if not self.valid:
            raise lost_error(self._entry)

    @property
    def lost(self) -> threading.Event:
        """Set when the lock is lost, though not when it is released."""
        event: threading.Event = self._event()
        return event

    def transaction(self) -> Transaction:
        """A context manager that queues redis-py's commands, for the Redis that has the lock.

        At the end of its block they run in one atomic step, once, and only if Redis still has this
        grant. Otherwise nothing is written, and `LockLostError` is raised. As with MULTI, a command
        that fails while it runs does not undo the others, and `UnavailableError` leaves open
        whether they ran.
        """
        return Transaction([self], self.check)

    def _event(self) -> Any:
        with self._table.mutex:
            self._lost = self._lost or self._new_event()
            if self._entry.loss:
                self._lost.set()
            return self._lost

    def _is_valid(self) -> bool:
        return self.valid

    def _is_owed(self) -> bool:
        return self._entry.is_owed

    def _on_lost(self, callback: OnLost | None) -> None:
        if callback and callback not in self._callbacks:
            self._callbacks += (callback,)

    def _tell_loss(self) -> None:
        if self._lost:
            self._lost.set()
        for group in list((self._groups or {}).values()):
            group._tell_loss()
        for callback in () if self._entry.is_claimed else self._callbacks:
            self._callbacks = self._callbacks[1:]
            self._table.runtime.call_back(callback, self)

    def __repr__(self) -> str:
        return f"<Grant {self.name!r} token={self.token} {'valid' if self.valid else 'ended'}>"
