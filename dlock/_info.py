"""Redis's view of a name."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Party:
    """A holder or a waiter."""

    owner: str
    mode: str
    count: int
    token: int | None
    host: str
    pid: int
    thread: str
    age: float
    expires_in: float


@dataclass(frozen=True, slots=True, kw_only=True)
class Info:
    """A name's holders in the order of their grants, and its waiters in the order of the queue."""

    name: str
    kind: str
    holders: list[Party]
    waiters: list[Party]
    conditions: dict[str, list[Party]]
