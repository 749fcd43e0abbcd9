"""Finds out what kind of deployment a client has, and keeps its topology up to date."""

from __future__ import annotations

import math
from collections.abc import Callable

import redis

from dlock._runtime.base import Runtime, log
from dlock._runtime.deadline import NEVER, Deadline
from dlock._runtime.single_flight import SingleFlight
from dlock._transport.cluster import Cluster
from dlock._transport.node import Nodes
from dlock._transport.sentinel import Sentinel
from dlock._transport.settings import Address, Deployment
from dlock._transport.topology import Failures, Topology

LIMIT = 1.0  # seconds for one refresh
PAUSE = 0.1  # the least seconds between refreshes, however many requests fail


class Discovery:
    def __init__(self, runtime: Runtime, nodes: Nodes, deployment: Deployment) -> None:
        self._runtime, self._now = runtime, runtime.now
        self._nodes, self._deployment = nodes, deployment
        self._failures = Failures(runtime.now)
        self._refreshing = SingleFlight(runtime, "dlock-topology")
        self._started = -math.inf
        self.topology = Topology(deployment.endpoint.address)
        if deployment.sentinels:
            self.topology = Sentinel(runtime, deployment, nodes, self._failures)
        elif deployment.seeds:
            self.topology = Cluster(deployment, nodes.get, self._failures)
        self.known = False  # whether a refresh has ever succeeded
        self.closed = False
        self.fresh_until = -math.inf
        self.on_change: Callable[[], None] = lambda: None

    async def consult(self, patience: float, deadline: Deadline) -> Exception | None:
        """Call this before a request, once `fresh_until` has passed.

        A topology that is a little stale is refreshed in the background, and a very stale one is
        waited for briefly. Returns an error only if no topology is known at all.
        """
        if not self.known:
            return await self.refresh(deadline)
        if self._now() < self.fresh_until + 4 * self.topology.period:
            self.suspect()
        elif not self.closed:
            await self.refresh(Deadline(self._now() + patience / 4))
        return None

    async def refresh(self, deadline: Deadline) -> Exception | None:
        late = redis.TimeoutError("Timeout waiting for the first connection")
        error = await self._refreshing.join(self._refresh, deadline, late)
        return None if self.known else error

    def keep_fresh(self) -> None:
        if self._now() >= self.fresh_until:
            self.suspect()

    def suspect(self, failed: Address | None = None) -> None:
        """The topology may be out of date. It is refreshed in the background, so that one shard's
        trouble does not delay the callers of another.
        """
        if failed:
            self._failures.note(failed)
        if self.known and not self.closed and type(self.topology) is not Topology:
            self._refreshing.start(self._refresh)

    async def _refresh(self) -> None:
        if self.known and self._now() < self._started + PAUSE:
            await self._runtime.parker().park(self._started + PAUSE)
        self._started = self._now()
        try:
            if not self.known and type(self.topology) is Topology and await self._is_cluster():
                self.topology = Cluster(self._deployment, self._nodes.get, self._failures)
            changed = await self.topology.refresh(LIMIT)
            self.known = True
        except redis.RedisError as error:
            log.debug("could not refresh the topology: %s", error)
            raise
        finally:
            if self.known:
                self.fresh_until = self._now() + self.topology.period
        if changed:
            self.on_change()
            self._nodes.drop_unused()

    async def _is_cluster(self) -> bool:
        node = self._nodes.get(self._deployment.endpoint.address)
        if isinstance(error := await node.connect(LIMIT, NEVER), Exception):
            raise error
        if node.greeting.mode == "sentinel":
            raise redis.ResponseError("It is a Sentinel; give a redis+sentinel:// URL")
        return node.greeting.mode == "cluster"
