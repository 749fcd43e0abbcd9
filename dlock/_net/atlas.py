"""Finds out what kind of deployment a client has, and keeps its map up to date."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from functools import partial

import redis

from dlock._net.cluster import Cluster
from dlock._net.errors import is_transient
from dlock._net.pool import Pool
from dlock._net.sentinel import Sentinel
from dlock._net.settings import Address, Deployment
from dlock._net.topology import Failures, Topology
from dlock._runtime import FIRST_PART, Mutex, Parker, Runtime, log
from dlock._worker import Worker

CONNECTIONS = 8  # per node. Renewal has a pool of its own, so that it never waits for callers.
LIMIT = 1.0
PAUSE = 0.1  # between refreshes, however much fails
PER_PLACE = 0.001  # spreads the timers of callers who share a refresh


class Atlas:
    def __init__(self, runtime: Runtime, mutex: Mutex, deployment: Deployment) -> None:
        self._runtime, self._mutex, self._deployment = runtime, mutex, deployment
        self._pools: dict[tuple[Address, bool], Pool] = {}
        self._failures = Failures(runtime.now)
        self._worker = Worker(runtime, mutex, "dlock-topology", self._step)
        self._awaiting: list[Parker] | None = None  # a list while a refresh is under way
        self._limit = 0.0  # of that refresh
        self._error: Exception | None = None
        self._refreshed = -math.inf
        self._doubted = False
        self.topology = Topology(deployment.endpoint.address)
        if deployment.sentinels:
            self.topology = Sentinel(deployment, partial(self.pool, sentinel=True), self._failures)
        elif deployment.seeds:
            self.topology = Cluster(deployment, self.pool, self._failures)
        self.known = False
        self.closed = False
        self.fresh_until = -math.inf
        self.on_change: Callable[[], None] = lambda: None
        self.on_migration: Callable[[bytes], None] = lambda key: None

    def pool(self, address: Address, reserved: bool = False, sentinel: bool = False) -> Pool:
        pool = self._pools.get((address, reserved))
        if pool is None:
            endpoint, sentinels = self._deployment.endpoint, self._deployment.sentinels
            if sentinel:
                endpoint = next((one for one in sentinels if one.address == address), sentinels[0])
            pool = Pool(self._runtime, self._mutex, endpoint, address, CONNECTIONS)
            pool = self._pools.setdefault((address, reserved), pool)
        return pool

    async def consult(self, limit: float) -> None:
        """Call it before a request once `fresh_until` has passed. Raises if nothing is known."""
        if not self.known:
            await self.refresh(limit)
        elif self._runtime.now() < self.fresh_until + 4 * self.topology.period:
            self.keep_fresh()
        else:
            try:
                await self.refresh(limit / 4)
            except redis.RedisError as error:
                log.debug("going by the old map: %s", error)

    def keep_fresh(self) -> None:
        if self._runtime.now() >= self.fresh_until:
            self.doubt()

    def doubt(self, failed: Address | None = None) -> None:
        """Refreshes in the background, so that one shard's trouble delays no other's callers."""
        if failed:
            self._failures.note(failed)
        with self._mutex:
            idle = self.known and not (self.closed or self._doubted)
            if idle and type(self.topology) is not Topology:
                self._worker.wake()
                self._doubted = True

    async def _step(self) -> float:
        with self._mutex:
            if self._runtime.now() < self._refreshed + PAUSE and not self.closed:
                return self._refreshed + PAUSE if self._doubted else math.inf
            self._doubted = False
        try:
            if not self.closed:
                await self.refresh(LIMIT)
        except redis.RedisError as error:
            log.debug("could not refresh the map: %s", error)
        return math.inf

    async def refresh(self, limit: float) -> None:
        until = self._runtime.now() + limit
        await self._share_refresh(limit)
        # With no outcome and time left, the caller who was making it has been cancelled.
        while not (self.known or self._error) and (left := until - self._runtime.now()) > 0.001:
            await self._share_refresh(left)
        if not self.known:
            # A copy, or its traceback would grow with every caller.
            raise copy.copy(self._error) or redis.TimeoutError(
                "Timeout waiting for the first connection"
            )

    async def _share_refresh(self, limit: float) -> None:
        """Callers who come while one is under way share its outcome."""
        now, mine = self._runtime.now, list[Parker]()
        try:
            with self._mutex:
                # One that is long overdue was cut short by Ctrl-C.
                if self._awaiting is None or now() > self._refreshed + 10 * LIMIT:
                    self._awaiting, self._refreshed, self._error = mine, now(), None
                    self._limit = limit
                awaiting, parker = self._awaiting, self._runtime.parker()
                awaiting.append(parker)
            if awaiting is mine:
                await self._survey(limit)
            else:
                # One with no more patience than ours ends in time, and then wakes us.
                rest = len(awaiting) * PER_PLACE if self._limit <= limit else 0.0
                await parker.park(now() + limit * FIRST_PART + rest)
                if self._awaiting is awaiting:
                    await parker.park(now() + limit * (1 - FIRST_PART))
        finally:
            with self._mutex:
                if self._awaiting is mine:
                    self._awaiting = None
                for parker in mine:
                    parker.unpark()

    async def _survey(self, limit: float) -> None:
        try:
            if not self.known and type(self.topology) is Topology and await self._is_cluster(limit):
                self.topology = Cluster(self._deployment, self.pool, self._failures)
            changed = await self.topology.refresh(limit)
            self.known = True
        except redis.RedisError as error:
            self._error = error
            raise
        finally:
            if self.known:
                self.fresh_until = self._runtime.now() + self.topology.period
        if changed:
            with self._mutex:
                self.on_change()
            await self._drop_unused_pools()

    async def _drop_unused_pools(self) -> None:
        """Nodes come and go, in some deployments under a new address each time."""
        for place, pool in list(self._pools.items()):
            if pool.is_unused():
                self._pools.pop(place, None)
                await pool.close()

    async def _is_cluster(self, limit: float) -> bool:
        """HELLO needs no rights, and managed services allow it."""
        try:
            reply = await self.pool(self._deployment.endpoint.address).ask(limit, "HELLO", 2)
        except redis.ResponseError as error:
            if is_transient(error):
                raise
            return False  # a proxy that does not know the command
        mode = dict(zip(reply[::2], reply[1::2], strict=False)).get(b"mode")
        if mode == b"sentinel":
            raise redis.ResponseError("It is a Sentinel; give a redis+sentinel:// URL")
        return bool(mode == b"cluster")

    def forget_connections(self) -> None:
        self._pools = {}

    def retire(self) -> None:
        self.closed = True
        self._worker.retire()

    async def close(self) -> None:
        for pool in list(self._pools.values()):
            await pool.close()
