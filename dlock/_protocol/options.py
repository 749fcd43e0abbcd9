"""What a handle asks for."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dlock import _checks
from dlock._checks import Duration
from dlock._protocol.text import escape, key_of, ms

OnLost = Callable[[Any], object]


@functools.lru_cache(64)
def _interned(text: bytes) -> bytes:
    """Handles with equal options share one copy of this text, since there may be many."""
    return text


@dataclass(slots=True, eq=False)
class Options:
    name: str
    key: bytes
    kind: str  # which policy under lua/policies/ decides
    lease: float
    mode: str = "exclusive"
    fair: bool = True
    renew: bool = True
    owner: bytes | None = None  # None: the calling thread or task, whose id `_owners` supplies
    named: bool = False  # the user gave the owner, so other clients may act for that owner
    on_lost: OnLost | None = None
    max_hold: float = math.inf  # how long a grant lasts without a sign of progress

    # Set by the kind
    barges: bool = True  # whether a nonfair handle uses its right to pass the queue
    fields: bytes = b""  # the JSON that the policy wants on each entry
    thin: bool = False  # whether lua/thin.lua may serve the handle's requests
    room: int = _checks.MAX_WAITERS  # how many may wait
    limit: int = 0  # a semaphore's permits, a latch's count, a barrier's parties
    ttl: float = 0.0
    excludes: bool = True  # false for latches and barriers, whose grants keep nobody out

    # The same in every request, so worked out once
    lease_ms: int = field(init=False)
    json: bytes = field(init=False)  # the fields that an entry in Redis gets from these options
    patience: float = field(init=False)  # how long Redis may be silent before a resend

    def __post_init__(self) -> None:
        self.lease_ms = ms(self.lease)
        fair = b',"fair":true' if self.fair or not self.barges else b""
        named = b',"named":true' if self.named else b""
        named += b',"renewed":true' if self.named and self.renew else b""
        self.json = _interned(b'"mode":"%b"%b%b%b' % (self.mode.encode(), fair, named, self.fields))
        self.patience = min(max(self.lease / 4, 0.25), 1.0)

    @property
    def detached(self) -> bool:
        """Whether the hold is meant to outlive this process, for another one to release."""
        return self.named and not self.renew


class Arguments(NamedTuple):
    """The arguments that every kind of lock takes, as the user gave them."""

    fair: bool = True
    lease: Duration | None = None
    renew: bool = True
    owner: str | None = None
    on_lost: OnLost | None = None
    max_hold: Duration | None = None


class Defaults(NamedTuple):
    """A client's settings, from which each kind makes its handles' options."""

    namespace: str
    lease: float
    max_hold: float = math.inf

    def options(self, name: str, kind: str, given: Arguments | None = None, **own: Any) -> Options:
        """Checks what the user has `given`, and adds the kind's `own` options."""
        fair, lease, renew, owner, on_lost, max_hold = given or Arguments()
        _checks.callback(on_lost, "on_lost")
        name = _checks.text(name, "name")
        # The client's default is not for a hold that another process works under. This process
        # would see no progress, and free the lock without the other being told.
        is_detached = owner is not None and not renew
        default_max_hold = math.inf if is_detached or given is None else self.max_hold
        return Options(
            name=name,
            key=key_of(self.namespace, name),
            kind=kind,
            lease=self.lease if lease is None else _checks.lease(lease),
            fair=bool(fair),
            renew=bool(renew),
            # "=" keeps users' ids apart from generated ones.
            owner=None if owner is None else b"=" + escape(_checks.text(owner, "owner")).encode(),
            named=owner is not None,
            on_lost=on_lost,
            max_hold=default_max_hold if max_hold is None else _checks.max_hold(max_hold),
            **own,
        )
