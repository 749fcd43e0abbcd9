"""Redis's view of a name, and of itself."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True, slots=True, kw_only=True)
class Party:
    """A holder or a waiter.

    A hold that is `cooling_down` has been released, and keeps others out for `expires_in` more.
    """

    id: str
    owner: str
    mode: str
    count: int
    token: int | None
    host: str
    pid: int
    thread: str
    age: float
    expires_in: float
    key: str | None = None
    priority: int = 0
    cooling_down: bool = False


@dataclass(frozen=True, slots=True, kw_only=True)
class Info:
    """A name's holders in the order of their grants, and its waiters in the order of the queue."""

    name: str
    kind: str
    holders: list[Party]
    waiters: list[Party]
    conditions: dict[str, list[Party]]
    state: dict[str, int | str | bool]


@dataclass(frozen=True, slots=True, kw_only=True)
class KeyStats:
    """One busy key of a gate or job queue. `oldest_wait` is in seconds."""

    running: int
    waiting: int
    oldest_wait: float
    permits: int | None
    weight: int


@dataclass(frozen=True, slots=True, kw_only=True)
class Stats:
    """A gate or job queue, its limits in force, and those of them that `configure` has stored."""

    running: int
    waiting: int
    permits: int | None
    per_key: int | None
    rate: tuple[int, float] | None
    keys: dict[str, KeyStats]
    stored: dict[str, int | tuple[int, float] | None]
    stored_keys: dict[str, dict[str, int | None]]


@dataclass(frozen=True, slots=True, kw_only=True)
class Leader:
    """Who leads an election: the `value` that it gave, and its fencing token."""

    value: str
    token: int


@dataclass(frozen=True, slots=True, kw_only=True)
class ServerInfo:
    """One primary, as this client's credentials can see it. None means that it would not say."""

    address: str
    topology: str
    product: str
    version: str | None
    latency: float
    eviction_policy: str | None
    max_memory: int | None
    append_only: bool | None
    replicas: int | None
    script_error: str | None
    channel_error: str | None
    unconfirmed: bool = False
    refused: tuple[str, ...] = ()
    uptime: float | None = None
    live_replicas: int | None = None
    clock_offsets: tuple[tuple[str, float | None], ...] = ()
