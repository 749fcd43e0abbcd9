"""What a handle asks for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from dlock._checks import MAX_WAITERS

if TYPE_CHECKING:
    from dlock._core.entry import Entry


def key_of(namespace: str, name: str) -> bytes:
    # A leading "}" would leave the hash tag empty, and part the key from its channels.
    guard = "\\" if name[0] in "}\\" else ""
    return f"{namespace}:{{{guard}{name}}}".encode("utf-8", "surrogatepass")


@dataclass(slots=True, eq=False)
class Spec:
    name: str
    key: bytes
    kind: str
    lease: float
    mode: str = "exclusive"
    fair: bool = True
    renew: bool = True
    owner: str | None = None  # None: the calling thread or task
    named: bool = False  # the user gave the owner, so other clients may act for it
    on_lost: Callable[[Any], object] | None = None
    room: int = MAX_WAITERS
    lapsed: Entry | None = None  # this handle's last lost hold, should the client forget it

    @property
    def detached(self) -> bool:
        """Whether another process is meant to release the hold."""
        return self.named and not self.renew
