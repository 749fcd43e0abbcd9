"""One request for a name, as the client knows it, and the Grant that shows it to the user."""

from __future__ import annotations

import enum
import math
from collections.abc import Awaitable, Callable
from typing import TYPE_CHECKING, Any, Protocol

from dlock._core.protocol import DONE, GONE, Report
from dlock._core.spec import Spec
from dlock._errors import LockLostError
from dlock._runtime import Caller, Event, Parker

if TYPE_CHECKING:
    from dlock._core.ledger import Ledger
    from dlock._net.subscriber import Subscription


class State(enum.Enum):
    """An entry only ever moves down this list."""

    WAITING = enum.auto()
    HELD = enum.auto()
    LEAVING = enum.auto()  # given up here; Redis has yet to hear of it
    OVER = enum.auto()


WAITING, HELD, LEAVING, OVER = State

Notice = tuple[int, str, int]  # a notify: its serial, the condition, and how many to wake


def trusted(lease: float) -> float:
    """The part of a lease that a client counts on, allowing for drift and for Redis's rounding."""
    return lease * 0.99 - 0.002


class Entry:
    __slots__ = (
        "anew", "caller", "count", "deadline", "doubts", "grant", "heard", "id", "ledger", "left",
        "linger", "loss",
        "notices", "opened", "owner", "parker", "renew_at", "result", "seq", "spec", "stamp",
        "state", "subscription", "taken", "ticket", "token", "trace", "visit_at",
    )  # fmt: skip

    def __init__(self, ledger: Ledger, spec: Spec, caller: Caller, count: int) -> None:
        self.ledger, self.spec, self.caller = ledger, spec, caller
        self.id = ledger.new_id()
        self.owner = spec.owner or caller.id
        self.state = WAITING
        self.count = count
        self.taken = 0  # of the count, what other clients have released for a named owner
        self.seq = 0  # orders this entry's requests, which may arrive in any order
        self.doubts = 0  # its `acquire` requests that may yet arrive
        self.stamp = b""  # names its present stay in Redis; `deadline` holds for that stay alone
        self.ticket = b""
        self.token = 0
        self.anew = False  # it must not re-enter a hold that is older than itself
        self.result = 0  # what a grant says besides: notified or not, or an index at a barrier
        self.notices: tuple[Notice, ...] = ()  # booked, and not yet answered
        self.opened = ledger.now()
        self.deadline = 0.0
        self.renew_at = math.inf
        self.visit_at = math.inf
        self.heard: Report | None = None  # news for the waiting caller
        self.parker: Parker | None = None
        self.subscription: Subscription | None = None
        self.grant: Grant | None = None
        self.loss: str | None = None
        self.linger = 0.0  # when Redis is to free it, if not as soon as it is released
        self.trace: tuple[Callable[[float, str | None], None], float] | None = None
        self.left = False  # someone besides its releaser has asked Redis to remove it

    @property
    def holds(self) -> int:
        return self.count - self.taken

    def is_owed(self) -> bool:
        """Whether its owner has yet to release it."""
        return self.count > self.taken and (self.state is HELD or self.loss is not None)

    def is_valid(self) -> bool:
        if self.state is not HELD:
            return False
        return self.ledger.now() < self.deadline or self.ledger.check(self)

    def heard_its_end(self) -> bool:
        heard = self.heard  # its caller clears it without the mutex
        return heard is not None and heard.role in (GONE, DONE)

    def lost_error(self) -> LockLostError:
        return LockLostError(f"the lock is no longer held: {self.loss or 'it was released'}",
                             self.spec.name)  # fmt: skip

    def park(self, parker: Parker, until: float) -> Awaitable[None]:
        feed = self.subscription.feed if self.subscription else None
        return feed.park(parker, until, self.ledger.hear) if feed else parker.park(until)

    def recheck(self) -> None:
        self.ledger.recheck(self)


class Group(Protocol):
    def _tell_loss(self) -> None: ...


class Grant:
    """One stay in a lock, from the outermost acquire to the last release."""

    __slots__ = ("__weakref__", "_callbacks", "_entry", "_groups", "_lost")

    def __init__(self, entry: Entry) -> None:
        self._entry = entry
        self._lost: Event | None = None
        self._callbacks: tuple[Callable[[Any], object], ...] = ()
        self._groups: dict[tuple[str, ...], Group] | None = None  # the multilocks it is part of

    @property
    def name(self) -> str:
        return self._entry.spec.name

    @property
    def token(self) -> int:
        """The fencing token: above that of every earlier grant for this name.

        It changes only across a wait on a condition, during which others may hold the lock.
        """
        return self._entry.token

    @property
    def valid(self) -> bool:
        """Whether the lock is still held, by the local clock. No I/O."""
        return self._entry.is_valid()

    @property
    def remaining(self) -> float:
        """Seconds for which the grant stays valid without another renewal."""
        entry = self._entry
        return max(entry.deadline - entry.ledger.now(), 0.0) if self.valid else 0.0

    def check(self) -> None:
        """Raises `LockLostError` unless the grant is valid."""
        if not self.valid:
            raise self._entry.lost_error()

    @property
    def lost(self) -> Event:
        """Set when the lock is lost, though not when it is released."""
        ledger = self._entry.ledger
        with ledger.mutex:
            if self._lost is None:
                self._lost = ledger.runtime.event()
                if self._entry.loss:
                    self._lost.set()
            return self._lost

    def _on_lost(self, callback: Callable[[Any], object] | None) -> None:
        if callback and callback not in self._callbacks:
            self._callbacks += (callback,)

    def _tell_loss(self) -> None:
        if self._lost:
            self._lost.set()
        for callback in self._callbacks:
            self._entry.ledger.runtime.call_back(callback, self)
        for group in (self._groups or {}).values():
            group._tell_loss()

    def __repr__(self) -> str:
        return f"<Grant {self.name!r} token={self.token} {'valid' if self.valid else 'ended'}>"
