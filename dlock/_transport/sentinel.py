"""A primary that Sentinels watch over."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import redis

from dlock._transport.node import Node
from dlock._transport.request import Request
from dlock._transport.resp import pack
from dlock._transport.settings import Address, Deployment
from dlock._transport.topology import Failures, Topology

_UNSETTLED = {b"s_down", b"o_down", b"disconnected", b"failover_in_progress"}


class Sentinel(Topology):
    name = "sentinel"
    overlaps = True
    period = 0.5  # after a manual failover the old primary gives no sign for some ten seconds

    def __init__(
        self, deployment: Deployment, node: Callable[[Address], Node], failures: Failures
    ) -> None:
        self._sentinels = [endpoint.address for endpoint in deployment.sentinels]
        super().__init__(self._sentinels[0])  # what errors name, until the primary is known
        self._node, self._failures = node, failures
        self._service, self._remap = deployment.service, deployment.remap

    def _place(self, host: bytes, port: bytes) -> Address:
        address = host.decode(), int(port)
        return self._remap(address) if self._remap else address

    async def refresh(self, limit: float) -> bool:
        question = "SENTINEL", "GET-MASTER-ADDR-BY-NAME", self._service
        for _ in self._sentinels:
            source, answer = await self._failures.ask_any(
                self._node, self._sentinels, limit, *question
            )
            if self._failures.is_recent(self._address) or not answer:
                self._failures.demote(source)  # it may be cut off, so try another next time
            if answer:
                break
        else:
            raise redis.ResponseError(f"The Sentinel knows no service {self._service!r}")
        before, self._address = self._address, self._place(*answer)
        return self._address != before

    async def is_lone(self, address: Address, limit: float) -> bool:
        """Most must agree and none object, since at first only one knows of a failover."""
        views = await self._views(self._sentinels, limit)
        total = max(
            [len(self._sentinels), *(int(v[0][b"num-other-sentinels"]) + 1 for v in views.values())]
        )
        if views and total > len(self._sentinels):
            # The URL names only some. Adding to its list could count one twice, under two names.
            first = next(iter(views))
            views = await self._views([first, *await self._peers(first, limit)], limit)
        return len(views) > total // 2 and all(
            self._place(primary[b"ip"], primary[b"port"]) == address
            and _is_settled(primary)
            and not any(map(_is_replicating, replicas))
            for primary, *replicas in views.values()
        )

    async def _views(
        self, sentinels: list[Address], limit: float
    ) -> dict[Address, list[dict[bytes, bytes]]]:
        """What each Sentinel that answers knows: of the primary, and then of each replica."""
        views = {}
        for sentinel in sentinels:
            primary = Request(pack("SENTINEL", "MASTER", self._service))
            replicas = Request(pack("SENTINEL", "REPLICAS", self._service))
            await self._node(sentinel).exchange((primary, replicas), limit / 2)
            if isinstance(primary.outcome, list) and isinstance(replicas.outcome, list):
                views[sentinel] = [_fields(primary.outcome), *map(_fields, replicas.outcome)]
            else:
                self._failures.note(sentinel)
        return views

    async def _peers(self, sentinel: Address, limit: float) -> list[Address]:
        try:
            peers = await self._node(sentinel).ask(
                limit / 2, "SENTINEL", "SENTINELS", self._service
            )
        except redis.RedisError:
            return []
        return [self._place(facts[b"ip"], facts[b"port"]) for facts in map(_fields, peers)]


def _fields(reply: list[Any]) -> dict[bytes, bytes]:
    return dict(zip(reply[::2], reply[1::2], strict=True))


def _is_settled(facts: dict[bytes, bytes]) -> bool:
    return not _UNSETTLED.intersection(facts[b"flags"].split(b","))


def _is_replicating(facts: dict[bytes, bytes]) -> bool:
    """A deposed primary is listed as a replica well before it becomes one."""
    following = (
        facts.get(b"role-reported") != b"master" and facts.get(b"master-link-status") == b"ok"
    )
    return following and _is_settled(facts)
