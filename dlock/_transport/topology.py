"""Which node serves a key."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Set
from typing import Any

import redis

from dlock._transport.errors import is_denial
from dlock._transport.node import Node
from dlock._transport.settings import Address


class Topology:
    """One standalone server. Other deployments override what differs."""

    name = "standalone"
    sharded = False  # whether a channel lives in a hash slot, as a key does
    overlaps = False  # whether the old primary still takes writes after even a manual failover
    period = math.inf  # how often to refresh, for a deployment whose nodes do not redirect

    def __init__(self, address: Address) -> None:
        self._address = address

    def locate(self, key: bytes) -> Address:
        return self._address

    def primaries(self) -> list[Address]:
        return [self._address]

    async def refresh(self, limit: float) -> bool:
        """Asks who serves what, and returns whether that has changed."""
        return False

    def redirect(self, source: Address, message: str, lasting: bool) -> Address | None:
        """Where a MOVED or ASK error points."""
        return None

    def replica_count(self, address: Address) -> int:
        """How many replicas the deployment last said that the primary has."""
        return 0

    async def live_replicas(
        self, address: Address, connected: int | None, limit: float, answering: Set[Address]
    ) -> int | None:
        """How many of the primary's replicas the deployment does not take to be down.

        Returns None unless the deployment confirms that the node is still a primary. `connected`
        and `answering` are by the primary's own account. An answering replica is always counted,
        or its acknowledgement could stand in for that of a live one which lacks the write.
        """
        return None

    async def replicas_of(self, address: Address, limit: float) -> list[Address]:
        return []


class Failures:
    """Remembers which nodes did not answer lately, so that others are asked first."""

    def __init__(self, now: Callable[[], float]) -> None:
        self._now = now
        self._failed_at: dict[Address, float] = {}
        self._demoted_at: dict[Address, float] = {}

    def note(self, address: Address) -> None:
        self._failed_at[address] = self._demoted_at[address] = self._now()

    def demote(self, address: Address) -> None:
        """Has the node asked last, although it has not failed."""
        self._demoted_at[address] = self._now()

    def is_recent(self, address: Address) -> bool:
        return self._now() < self._failed_at.get(address, -math.inf) + 5.0

    def best_first(self, addresses: Iterable[Address]) -> list[Address]:
        return sorted(
            dict.fromkeys(addresses), key=lambda one: self._demoted_at.get(one, -math.inf)
        )

    async def ask_any(
        self,
        node: Callable[[Address], Node],
        addresses: Iterable[Address],
        limit: float,
        *words: str,
    ) -> tuple[Address, Any]:
        """The first answer that comes within the limit, and who gave it."""
        until, ordered = self._now() + limit, self.best_first(addresses)
        for address in ordered:
            last = address == ordered[-1]
            try:
                left = max(until - self._now(), 0.01)
                return address, await node(address).ask(
                    left if last else min(left, limit / 2), *words
                )
            except redis.RedisError as error:
                self.note(address)
                if last or is_denial(error) or self._now() >= until:
                    raise
        raise redis.ConnectionError("There is no node to ask")
