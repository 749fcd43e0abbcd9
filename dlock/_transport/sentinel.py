"""A primary that Sentinels watch over."""

from __future__ import annotations

import functools
from collections.abc import Set
from typing import Any, NamedTuple

import redis

from dlock._runtime.base import Runtime
from dlock._runtime.deadline import Deadline
from dlock._runtime.single_flight import SingleFlight
from dlock._transport.node import Nodes
from dlock._transport.request import Request
from dlock._transport.resp import pack, parse_info
from dlock._transport.settings import Address, Deployment
from dlock._transport.topology import Failures, Topology

_UNHEALTHY = {b"s_down", b"o_down", b"disconnected", b"failover_in_progress"}
_SHORT_WAIT = 0.05  # seconds to wait for a Sentinel that did not answer last time

Facts = dict[bytes, bytes]


class _View(NamedTuple):
    """What one Sentinel knows."""

    primary: Facts
    replicas: list[Facts]


class Sentinel(Topology):
    name = "sentinel"
    overlaps = True
    period = 0.5  # after a manual failover the old primary gives no sign for some ten seconds

    def __init__(
        self, runtime: Runtime, deployment: Deployment, nodes: Nodes, failures: Failures
    ) -> None:
        self._sentinels = [endpoint.address for endpoint in deployment.sentinels]
        super().__init__(self._sentinels[0])  # what errors name, until the primary is known
        self._node, self._server, self._failures = nodes.sentinel, nodes.get, failures
        self._service, self._remap = deployment.service, deployment.remap
        self._counts: dict[Address, int] = {}
        self._runtime = runtime
        self._silent: dict[Address, SingleFlight] = {}
        self._counts_replicas = deployment.replicas is None

    def _reachable_at(self, host: bytes, port: bytes) -> Address:
        address = host.decode(), int(port)
        return self._remap(address) if self._remap else address

    def _address_of(self, facts: Facts) -> Address:
        return self._reachable_at(facts[b"ip"], facts[b"port"])

    async def refresh(self, limit: float) -> bool:
        question = "SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service
        for _ in self._sentinels:
            try:
                source, answer = await self._failures.ask_any(
                    self._node, self._sentinels, limit, *question
                )
            except redis.AuthenticationError as error:
                hint = "a URL gives the Sentinels' own password as ?sentinel_password="
                raise redis.AuthenticationError(f"{error} ({hint})") from error
            if self._failures.is_recent(self._address) or not answer:
                self._failures.demote(source)  # this Sentinel may be cut off from the rest
            if answer:
                break
        else:
            raise redis.ResponseError(f"The Sentinel knows no service {self._service!r}")
        before, address = self._address, self._reachable_at(*answer)
        # Counted now, since no Sentinel may be left to ask once this primary has been deposed.
        if self._counts_replicas and (view := await self._view(source, limit)):
            # A replica that is being promoted drops its connections, so "disconnected" does not
            # mean down. And a Sentinel that cannot reach the primary may itself be cut off, so its
            # word on the replicas is not taken.
            followers, sure = _followers(view, *answer), _is_healthy(view.primary)
            down = [f for f in followers if b"s_down" in f[b"flags"] or _is_unlinked(f, view)]
            self._counts = {address: len(followers) - (len(down) if sure else 0)}
        self._address = address
        return address != before

    def replica_count(self, address: Address) -> int:
        return self._counts.get(address, 0)

    async def replicas_of(self, address: Address, limit: float) -> list[Address]:
        question = "SENTINEL", "REPLICAS", self._service
        _, replicas = await self._failures.ask_any(self._node, self._sentinels, limit, *question)
        return [self._address_of(_fields(replica)) for replica in replicas]

    async def live_replicas(
        self, address: Address, connected: int | None, limit: float, answering: Set[Address]
    ) -> int | None:
        if not (views := await self._views_if_primary(address, limit)):
            return None
        primary = views[0].primary[b"ip"], views[0].primary[b"port"]
        live = {
            self._address_of(facts): facts
            for view in views
            for facts in _followers(view, *primary)
            if (_is_healthy(facts) and not _is_unlinked(facts, view))
            or (facts[b"ip"].decode(), int(facts[b"port"])) in answering
            if facts.get(b"role-reported") != b"master"
        }
        left = 0
        if connected is not None and connected < len(live):
            # Sentinels take up to ten seconds to notice that a replica was told to stop following.
            left = sum([await self._has_left(*each, limit) for each in live.items()])
        if left and not await self._views_if_primary(address, limit):
            return None
        return len(live) - left

    async def _has_left(self, replica: Address, listed: Facts, limit: float) -> bool:
        try:
            facts = parse_info(await self._server(replica).ask(limit / 2, "INFO", "replication"))
        except redis.RedisError:
            return False
        follows = facts.get("master_host", "").encode(), facts.get("master_port", "").encode()
        return "role" in facts and follows != (listed[b"master-host"], listed[b"master-port"])

    async def _views_if_primary(self, address: Address, limit: float) -> list[_View]:
        """The Sentinels' views, if they confirm that this is the primary, and else none.

        Most must answer and all of those agree, since at first only one knows of a failover.
        """
        views = await self._views(self._sentinels, limit)
        known = (int(view.primary[b"num-other-sentinels"]) + 1 for view in views.values())
        total = max([len(self._sentinels), *known])
        if views and total > len(self._sentinels):
            # The URL names only some Sentinels, so use one Sentinel's list of the others. A mix of
            # the two lists could have a Sentinel twice, under two names.
            first = next(iter(views))
            views = await self._views([first, *await self._peers(first, limit)], limit)
        agreed = len(views) > total // 2 and all(
            self._address_of(view.primary) == address and _is_healthy(view.primary)
            for view in views.values()
        )
        return list(views.values()) if agreed else []

    async def _views(self, sentinels: list[Address], limit: float) -> dict[Address, _View]:
        """A silent Sentinel is tried in the background, so that it does not delay each request."""
        views = {}
        for one in sentinels:
            if trying := self._silent.get(one):
                job, until = (
                    functools.partial(self._try, one, limit),
                    self._runtime.now() + _SHORT_WAIT,
                )
                await trying.join(job, Deadline(until), redis.TimeoutError())
            if one not in self._silent and (view := await self._view(one, limit)):
                views[one] = view
        return views

    async def _try(self, sentinel: Address, limit: float) -> None:
        if await self._view(sentinel, limit):
            self._silent.pop(sentinel, None)

    async def _view(self, sentinel: Address, limit: float) -> _View | None:
        primary = Request(pack("SENTINEL", "MASTER", self._service))
        replicas = Request(pack("SENTINEL", "REPLICAS", self._service))
        await self._node(sentinel).exchange((primary, replicas), limit / 2)
        if isinstance(primary.outcome, list) and isinstance(replicas.outcome, list):
            return _read_view(_fields(primary.outcome), list(map(_fields, replicas.outcome)))
        self._failures.note(sentinel)
        self._silent.setdefault(sentinel, SingleFlight(self._runtime, "dlock-topology"))
        return None

    async def _peers(self, sentinel: Address, limit: float) -> list[Address]:
        try:
            peers = await self._node(sentinel).ask(
                limit / 2, "SENTINEL", "SENTINELS", self._service
            )
        except redis.RedisError:
            return []
        return [self._address_of(f) for f in map(_fields, peers) if b"s_down" not in f[b"flags"]]


def _fields(reply: list[Any]) -> Facts:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _read_view(primary: Facts, replicas: list[Facts]) -> _View:
    """Prefers a promoted replica to the old primary, which the Sentinel that leads a failover
    goes on listing until all replicas have synced.
    """
    promoted = [facts for facts in replicas if b"promoted" in facts[b"flags"]]
    if promoted and primary.get(b"failover-state") in (b"reconf_slaves", b"update_config"):
        return _View(primary | promoted[0], [*replicas, primary])
    return _View(primary, replicas)


def _is_healthy(facts: Facts) -> bool:
    return not _UNHEALTHY.intersection(facts[b"flags"].split(b","))


def _followers(view: _View, host: bytes, port: bytes) -> list[Facts]:
    """The replicas that were last seen to follow this primary, even if promoted since.

    A replica may know its primary by another host name, so only another node's name rules it out.
    """
    others = {facts[b"ip"] for facts in (view.primary, *view.replicas)} - {host}
    return [
        facts
        for facts in view.replicas
        if facts.get(b"master-port") == port and facts[b"master-host"] not in others
        if (facts[b"ip"], facts[b"port"]) != (host, port)
    ]


def _is_unlinked(replica: Facts, view: _View) -> bool:
    """Whether the replica's link to the primary has never been up, or has been down for long."""
    down_for = int(replica.get(b"master-link-down-time", 0))
    return not 0 <= down_for <= int(view.primary[b"down-after-milliseconds"])
