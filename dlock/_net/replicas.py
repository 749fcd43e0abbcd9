"""Which calls count only once replicas have them, and whether enough do."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from dlock._net.call import Call
from dlock._net.errors import Unconfirmed
from dlock._net.settings import Address
from dlock._net.topology import Topology

VERDICT = 0.5  # seconds for which a primary is trusted to be alone


class Replicas:
    def __init__(self, topology: Topology, wanted: int | None, now: Callable[[], float]) -> None:
        self._topology, self._wanted, self._now = topology, wanted, now
        self._lone_until: dict[Address, float | None] = {}  # None: it has a replica

    def _frees(self, call: Call) -> bool:
        """A release that only the old primary had would leave the lock taken for a whole lease."""
        return call.frees and self._topology.overlaps

    def concern(self, call: Call, reply: bytes) -> bool:
        return self._frees(call) or (call.confirm is not None and call.confirm in reply)

    def _quota(self, calls: Sequence[Call]) -> int | None:
        """None means one, unless the primary is alone."""
        if any(call.confirm is not None for call in calls):
            return self._wanted
        return None if any(map(self._frees, calls)) else 0

    async def to_wait_for(self, address: Address, calls: Sequence[Call], limit: float) -> int:
        if (quota := self._quota(calls)) is not None:
            return quota
        may_be_alone = self._lone_until.get(address, 0.0) is not None
        return 0 if may_be_alone and await self._is_lone(address, limit) else 1

    async def shortfall(
        self, address: Address, calls: Sequence[Call], acks: Any, limit: float
    ) -> Exception | None:
        """Judged when the reply has come: a primary may have stopped being alone meanwhile."""
        if isinstance(acks, Exception):
            return acks
        quota = self._quota(calls)
        needed = 1 if quota is None else quota
        if acks >= needed or (quota is None and await self._is_lone(address, limit)):
            return None
        return Unconfirmed(f"{acks} of the {needed} replicas needed acknowledged the write")

    async def _is_lone(self, address: Address, limit: float) -> bool:
        asked = self._now()
        if asked < (self._lone_until.get(address) or 0.0):
            return True
        lone = await self._topology.is_lone(address, limit / 2)
        self._lone_until[address] = asked + VERDICT if lone else None
        return lone
