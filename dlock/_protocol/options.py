"""What a handle asks for."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dlock import _checks
from dlock._checks import Duration
from dlock._errors import NotOwnerError
from dlock._protocol.text import escape, key_of, ms

OnLost = Callable[[Any], object]


@functools.lru_cache(64)
def _shared(text: bytes) -> bytes:
    """One copy for all the handles that have the same."""
    return text


def _not_the_owner(name: str) -> NotOwnerError:
    remedy = "to release on another thread or task than the one that acquired, give both an owner="
    return NotOwnerError(f"it is not held by the caller; {remedy}", name)


@dataclass(slots=True, eq=False)
class Options:
    name: str
    key: bytes
    kind: str  # which policy under lua/policies/ decides
    lease: float
    mode: str = "exclusive"
    fair: bool = True
    renew: bool = True
    owner: bytes | None = None  # None: the calling thread or task
    named: bool = False  # the user gave the owner, so other clients may act for it
    on_lost: OnLost | None = None

    # Set by the kind
    barges: bool = True  # whether it takes up the right that `fair=False` gives
    fields: bytes = b""  # the JSON that its policy wants on each entry
    thin: bool = False  # whether lua/thin.lua may serve it
    room: int = _checks.MAX_WAITERS  # how many may wait
    limit: int = 0  # a semaphore's permits, a latch's count, a barrier's parties
    ttl: float = 0.0
    excludes: bool = True  # whether a grant is a hold, and not just leave to go on
    has_job: bool = False  # a grant comes with a job, which another client may claim
    not_held: Callable[[str], NotOwnerError] = _not_the_owner

    # The handle's last lost hold. The handle keeps it because the session may not.
    lapsed: Any = None

    # The same in every request, so worked out once
    lease_ms: int = field(init=False)
    json: bytes = field(init=False)  # what an entry in Redis has from these options
    patience: float = field(init=False)  # how long Redis may be silent before a resend

    def __post_init__(self) -> None:
        self.lease_ms = ms(self.lease)
        fair = b',"fair":true' if self.fair or not self.barges else b""
        named = b',"named":true' if self.named else b""
        named += b',"renewed":true' if self.named and self.renew else b""
        self.json = _shared(b'"mode":"%b"%b%b%b' % (self.mode.encode(), fair, named, self.fields))
        self.patience = min(max(self.lease / 4, 0.25), 1.0)

    def __getstate__(self) -> tuple[None, dict[str, Any]]:
        """A copy holds nothing, and so has lost nothing."""
        return None, {name: getattr(self, name) for name in self.__slots__} | {"lapsed": None}

    @property
    def detached(self) -> bool:
        """Whether another process is meant to release the hold."""
        return self.named and not self.renew


class Terms(NamedTuple):
    """The arguments that every kind of lock takes, unchecked."""

    fair: bool = True
    lease: Duration | None = None
    renew: bool = True
    owner: str | None = None
    on_lost: OnLost | None = None


class Defaults(NamedTuple):
    """A client's settings, from which each kind makes its handles' options."""

    namespace: str
    lease: float

    def options(self, name: str, kind: str, terms: Terms | None = None, **own: Any) -> Options:
        fair, lease, renew, owner, on_lost = terms or Terms()
        _checks.callback(on_lost, "on_lost")
        name = _checks.text(name, "name")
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
            **own,
        )
