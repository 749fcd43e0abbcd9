"""What a handle asks for."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from dlock._checks import MAX_WAITERS

if TYPE_CHECKING:
    from dlock._core.entry import Entry


def key_of(namespace: str, name: str) -> bytes:
    # A leading "}" would leave the hash tag empty, and part the key from its channels.
    guard = "\\" if name[0] in "}\\" else ""
    return f"{namespace}:{{{guard}{name}}}".encode("utf-8", "surrogatepass")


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
    room: int = MAX_WAITERS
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
            b',"fair":true' if self.fair else b"",
            b',"named":true' if self.named else b"",
        )

    @property
    def detached(self) -> bool:
        """Whether another process is meant to release the hold."""
        return self.named and not self.renew
