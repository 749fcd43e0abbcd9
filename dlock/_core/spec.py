"""What a handle asks for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dlock import _checks

if TYPE_CHECKING:
    from dlock._core.entry import Entry


def key_of(namespace: str, name: str) -> bytes:
    # A leading "}" would leave the hash tag empty, and part the key from its channels.
    guard = "\\" if name[0] in "}\\" else ""
    return f"{namespace}:{{{guard}{name}}}".encode("utf-8", "surrogatepass")


def name_of(namespace: str, key: bytes) -> str | None:
    """None for a key that `key_of` cannot have made."""
    try:
        name = key.decode("utf-8", "surrogatepass")[len(namespace) + 2 : -1].removeprefix("\\")
        return name if key_of(namespace, _checks.text(name, "name")) == key else None
    except ValueError:
        return None


def ms(seconds: float) -> int:
    return math.ceil(seconds * 1000)


@dataclass(slots=True, eq=False)
class Spec:
    name: str
    key: bytes
    kind: str
    lease: float
    mode: str = "exclusive"
    fair: bool = True
    renew: bool = True
    owner: bytes | None = None  # None: the calling thread or task
    named: bool = False  # the user gave the owner, so other clients may act for it
    on_lost: Callable[[Any], object] | None = None
    room: int = _checks.MAX_WAITERS
    limit: int = 0  # a semaphore's permits, a latch's count, a barrier's parties
    ttl: float = 0.0
    action: bool = False
    value: str = ""  # a candidate's, escaped
    lapsed: Entry | None = None  # this handle's last lost hold, should the client forget it

    # The same in every request, so worked out once
    lease_ms: int = field(init=False)
    first_try: float = field(init=False)  # how long Redis may be silent before a resend
    thin: bytes = field(init=False)  # how it may use lua/thin.lua, if it may
    terms: bytes = field(init=False)

    def __post_init__(self) -> None:
        self.lease_ms = ms(self.lease)
        self.first_try = min(max(self.lease / 4, 0.25), 1.0)
        self.thin = b""
        if self.kind == "lock" and self.mode == "exclusive" and not self.named:
            self.thin = b'"thin":"take",' if self.fair else b'"thin":"barge",'
        self.terms = b'"mode":"%b"%b%b' % (
            self.mode.encode(),
            # Readers exclude no other reader, so there is nothing to gain by letting them compete.
            b',"fair":true' if self.fair or self.reads else b"",
            b',"named":true' if self.named else b"",
        )
        if self.kind == "election":
            self.terms += b',"value":"%b"' % self.value.encode()
        elif self.kind != "lock":
            self.terms += b',"limit":%d,"ttl":%d' % (self.limit, ms(self.ttl))
            self.terms += b',"action":true' if self.action else b""

    @property
    def reads(self) -> bool:
        return self.kind == "lock" and self.mode == "shared"

    @property
    def detached(self) -> bool:
        """Whether another process is meant to release the hold."""
        return self.named and not self.renew
