"""Redis Cluster: a map from hash slots to primaries."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Set
from typing import Any, NamedTuple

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
        self._nodes: list[Address] = []  # replicas too, which may be the only ones left to ask
        self._replicas: dict[Address, list[Address]] = {}
        self._counts_replicas = deployment.replicas is None
        self._counts: dict[Address, int] = {}

    def locate(self, key: bytes) -> Address:
        return self._slots[key_slot(key)] or self._address

    def primaries(self) -> list[Address]:
        return sorted({address for address in self._slots if address})

    def _reachable_at(self, source: Address, host: str, port: int) -> Address:
        """No host means the source's own. "?" stands for a host name that has not been set."""
        if host == "?":
            others = {one for one in self._nodes if one[1] == port and one != source}
            if len(others) == 1:
                return others.pop()
        address = source[0] if host in ("", "?") else host, port
        return self._remap(address) if self._remap else address

    async def refresh(self, limit: float) -> bool:
        addresses = [*self._nodes, *self._seeds]
        source, ranges = await self._failures.ask_any(
            self._node, addresses, limit, "CLUSTER", "SLOTS"
        )
        self._failures.demote(source)  # if it is cut off, it would give the old topology for ever
        listed = await self._listed_replicas(source, limit) if self._counts_replicas else Counter()
        slots, known, replicas, counts = list(self._slots), list[Address](), {}, {}
        for first, last, *nodes in ranges:
            places = [self._reachable_at(source, _host(n), n[1]) for n in nodes]
            primary, primary_id = places[0], nodes[0][2]
            slots[first : last + 1] = [primary] * (last + 1 - first)
            known, replicas[primary] = known + places, places[1:]
            counts[primary] = max(len(places) - 1, listed[primary_id])
        self._replicas, self._counts = replicas, counts
        changed, self._slots, self._nodes = slots != self._slots, slots, known
        return changed

    async def _listed_replicas(self, source: Address, limit: float) -> Counter[bytes]:
        """Counts replicas by their primary's id. CLUSTER SLOTS leaves out those that are new."""
        try:
            view = _view(await self._node(source).ask(limit / 2, "CLUSTER", "NODES"))
        except redis.ResponseError:  # this user may not ask
            return Counter()
        # A replica that seems to have failed along with its primary may be cut off together with
        # it. That one would still acknowledge, in place of the replica that is to be promoted.
        doubted = {id for id, peer in view.items() if not peer.is_up or b"fail?" in peer.flags}
        return Counter(one.primary for one in view.values() if one.is_up or one.primary in doubted)

    def redirect(self, source: Address, message: str, lasting: bool) -> Address:
        slot, _, target = message.partition(" ")
        host, _, port = target.rpartition(":")
        address = self._reachable_at(source, host, int(port))
        if lasting:
            self._slots[int(slot)] = address
        return address

    def replica_count(self, address: Address) -> int:
        return self._counts.get(address, 0)

    async def replicas_of(self, address: Address, limit: float) -> list[Address]:
        return self._replicas.get(address, [])

    async def live_replicas(
        self, address: Address, connected: int | None, limit: float, answering: Set[Address]
    ) -> int | None:
        """Asks the node and another primary, since a node does not know when it is cut off."""
        others = [one for one in self.primaries() if one != address]
        try:
            views = [_view(await self._node(address).ask(limit, "CLUSTER", "NODES"))]
            if others:
                answer = await self._failures.ask_any(self._node, others, limit, "CLUSTER", "NODES")
                views.append(_view(answer[1]))
        except redis.RedisError:
            return None
        id = next(id for id, peer in views[0].items() if b"myself" in peer.flags)
        if not all(id in view and view[id].is_up and b"master" in view[id].flags for view in views):
            return None
        live = {one for v in views for one, peer in v.items() if peer.primary == id and peer.is_up}
        # A replica that was shut down is marked as failed only after a node timeout. Until then,
        # believe that nobody has a link to it, if the last node asked is in the majority.
        if views[-1][id].linked and _has_majority(views[-1]):
            live = {one for one in live if any(one in v and v[one].linked for v in views)}
        self._counts[address] = len(live)
        return len(live)


def _host(node: list[Any]) -> str:
    """The host of a node in CLUSTER SLOTS, whose fourth item lists its other addresses."""
    others = dict(zip(node[3][::2], node[3][1::2], strict=False)) if len(node) > 3 else {}
    host: bytes = others.get(b"ip", b"?") if node[0] == b"?" else node[0] or b""
    return host.decode()


class _Peer(NamedTuple):
    """A line of CLUSTER NODES."""

    flags: list[bytes]
    primary: bytes
    linked: bool
    has_slots: bool

    @property
    def is_up(self) -> bool:
        """ "fail" is the verdict of most primaries, whereas "fail?" is only one node's guess."""
        return b"fail" not in self.flags


def _view(text: bytes) -> dict[bytes, _Peer]:
    rows = (line.split() for line in text.splitlines())
    return {r[0]: _Peer(r[2].split(b","), r[3], r[7] == b"connected", len(r) > 8) for r in rows}


def _has_majority(view: dict[bytes, _Peer]) -> bool:
    voters = [
        peer.linked and b"fail?" not in peer.flags for peer in view.values() if peer.has_slots
    ]
    return 2 * sum(voters) > len(voters)
