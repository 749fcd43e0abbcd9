"""Redis Cluster: a map from hash slots to primaries."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from dlock._transport.node import Node
from dlock._transport.settings import Address, Deployment
from dlock._transport.topology import Failures, Topology


class Cluster(Topology):
    name = "cluster"
    sharded = True

    def __init__(
        self, deployment: Deployment, node: Callable[[Address], Node], failures: Failures
    ) -> None:
        super().__init__(deployment.endpoint.address)
        self._node, self._failures, self._remap = node, failures, deployment.remap
        self._seeds = [*deployment.seeds, self._address]
        self._slots: list[Address | None] = [None] * REDIS_CLUSTER_HASH_SLOTS
        self._nodes: list[Address] = []  # replicas too, which may be all that is left

    def locate(self, key: bytes) -> Address:
        return self._slots[key_slot(key)] or self._address

    def primaries(self) -> list[Address]:
        return sorted({address for address in self._slots if address})

    def _reachable_at(self, source: Address, host: str, port: int) -> Address:
        # A node that does not know its own name means: where you have just reached me.
        address = source[0] if host in ("", "?") else host, port
        return self._remap(address) if self._remap else address

    async def refresh(self, limit: float) -> bool:
        addresses = [*self._nodes, *self._seeds]
        source, ranges = await self._failures.ask_any(
            self._node, addresses, limit, "CLUSTER", "SLOTS"
        )
        self._failures.demote(source)  # one that is cut off would give the old topology for ever
        slots, known = list(self._slots), []
        for first, last, *nodes in ranges:
            places = [self._reachable_at(source, (n[0] or b"").decode(), n[1]) for n in nodes]
            slots[first : last + 1] = [places[0]] * (last + 1 - first)
            known += places
        changed, self._slots, self._nodes = slots != self._slots, slots, known
        return changed

    def redirect(self, source: Address, message: str, lasting: bool) -> Address:
        slot, _, target = message.partition(" ")
        host, _, port = target.rpartition(":")
        address = self._reachable_at(source, host, int(port))
        if lasting:
            self._slots[int(slot)] = address
        return address

    async def is_lone(self, address: Address, limit: float) -> bool:
        """Asks the node, and another primary too: one that is cut off does not know that it is."""
        others = [one for one in self.primaries() if one != address]
        try:
            own = _rows(await self._node(address).ask(limit, "CLUSTER", "NODES"))
            id = next(row[0] for row in own if b"myself" in row[2])
            if not _is_lone(own, id):
                return False
            if others:
                _, text = await self._failures.ask_any(
                    self._node, others, limit, "CLUSTER", "NODES"
                )
                return _is_lone(_rows(text), id)
        except redis.RedisError:
            return False
        return True


def _rows(text: bytes) -> list[list[Any]]:
    """Each node's id, address, flags and primary."""
    rows = (line.split() for line in text.splitlines())
    return [[row[0], row[1], row[2].split(b","), row[3]] for row in rows]


def _is_lone(rows: list[list[Any]], id: bytes) -> bool:
    # "fail" takes a majority of the primaries; "fail?" is one node's guess, and does not count.
    healthy = [row for row in rows if b"fail" not in row[2]]
    primary = any(row[0] == id and b"master" in row[2] for row in healthy)
    return primary and not any(row[3] == id for row in healthy)
