"""Which calls count only once replicas have them, and whether enough do."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import redis

from dlock._runtime.base import Runtime
from dlock._runtime.deadline import Deadline
from dlock._runtime.single_flight import SingleFlight
from dlock._transport.errors import Unconfirmed
from dlock._transport.request import Call
from dlock._transport.settings import Address
from dlock._transport.topology import Topology

TRUSTED = 0.5  # seconds for which a primary is trusted to be alone
LIMIT = 0.5  # seconds for each question about that


class Replicas:
    def __init__(self, runtime: Runtime, topology: Topology, wanted: int | None) -> None:
        self._runtime, self._now, self._topology = runtime, runtime.now, topology
        self._wanted = wanted
        self._lone_until: dict[Address, float | None] = {}  # None: it has a replica
        self._asking: dict[Address, SingleFlight] = {}

    def _frees(self, call: Call) -> bool:
        """A release that only the old primary had would leave the lock taken for a whole lease."""
        return call.frees and self._topology.overlaps

    def _quota(self, call: Call) -> int | None:
        """None means one, unless the primary is alone."""
        if call.confirm is not None:
            return self._wanted
        return None if self._frees(call) else 0

    async def prepare(self, address: Address, calls: Sequence[Call], deadline: Deadline) -> None:
        """Says how many replicas each call is to wait for."""
        quotas = list(map(self._quota, calls))
        may_be_alone = None in quotas and self._lone_until.get(address, 0.0) is not None
        usual = 0 if may_be_alone and await self._is_lone(address, deadline) else 1
        for call, quota in zip(calls, quotas, strict=True):
            call.replicas, call.acks = usual if quota is None else quota, 0

    async def judge(self, address: Address, calls: Sequence[Call], deadline: Deadline) -> None:
        """Fails the calls that too few have. A primary may have stopped being alone meanwhile."""
        lone = None
        for call in calls:
            reply, quota = call.outcome, self._quota(call)
            if not isinstance(reply, bytes):
                continue
            if not (self._frees(call) or (call.confirm is not None and call.confirm in reply)):
                continue
            needed, error = 1 if quota is None else quota, call.acks
            if not isinstance(error, Exception):
                if call.acks >= needed:
                    continue
                if quota is None and lone is None:
                    lone = await self._is_lone(address, deadline)
                if quota is None and lone:
                    continue
                error = Unconfirmed(
                    f"{call.acks} of the {needed} replicas needed acknowledged the write"
                )
            call.outcome = error
            call.unanswered += 1  # it has run, but does not count

    async def _is_lone(self, address: Address, deadline: Deadline) -> bool:
        now = self._now()
        if now >= (self._lone_until.get(address) or 0.0):
            asking = self._asking.setdefault(address, SingleFlight(self._runtime, "dlock-topology"))
            await asking.join(functools.partial(self._ask, address), deadline, redis.TimeoutError())
        return now < (self._lone_until.get(address) or 0.0)

    async def _ask(self, address: Address) -> None:
        asked = self._now()
        lone = await self._topology.is_lone(address, LIMIT)
        self._lone_until[address] = asked + TRUSTED if lone else None
