"""Runs scripts on the node that serves their key: one attempt, with no retry after a failure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import redis
from redis.exceptions import AskError, MovedError, NoScriptError

from dlock._net.atlas import Atlas
from dlock._net.call import Call
from dlock._net.errors import Unconfirmed, is_transient
from dlock._net.resp import pack, parse_info
from dlock._net.settings import Address, Deployment, describe
from dlock._runtime import Mutex, Runtime, log

HOPS = 5  # redirects that one attempt follows
VERDICT = 0.5  # seconds for which a primary is trusted to be alone

_ASKING, _MEMORY = pack("ASKING"), pack("INFO", "memory")


class Link:
    def __init__(self, runtime: Runtime, mutex: Mutex, deployment: Deployment) -> None:
        self._runtime, self._now, self._replicas = runtime, runtime.now, deployment.replicas
        self._mutex = mutex
        self.atlas = Atlas(runtime, mutex, deployment)
        self.confirms = True  # whether a grant needs replicas' acknowledgement
        self.bus = b"%d" % int(deployment.endpoint.options.get("db") or 0)
        self._packed_bus = b""
        self._met: set[Address] = set()
        self._warned = False
        self._lone_until: dict[Address, float | None] = {}  # None: it has a replica

    async def send(self, calls: Sequence[Call], limit: float, reserved: bool = False) -> None:
        """Sends calls for one node together, and gives each its outcome: a reply or an error."""
        atlas, address = self.atlas, None
        try:
            if self._now() > atlas.fresh_until:
                await atlas.consult(limit)
            if not self._packed_bus:
                self._adapt()
            address = atlas.topology.locate(calls[0].key)
            if not await self._run(address, calls, limit, reserved):
                for call in calls:
                    await self._follow_up(address, call, limit, reserved)
        except redis.RedisError as error:
            atlas.doubt(address)
            for call in calls:
                call.outcome = error

    def _adapt(self) -> None:
        topology = self.atlas.topology
        self.bus = b"cluster" if topology.sharded else self.bus
        self.confirms = (
            topology.name != "standalone" if self._replicas is None else self._replicas > 0
        )
        self._packed_bus = pack(self.bus)[4:]

    async def _follow_up(self, address: Address, call: Call, limit: float, reserved: bool) -> None:
        """Acts on an error which says that the script has not run, and what to do about it."""
        asking = whole = False
        for _ in range(HOPS):
            error = call.outcome
            if isinstance(error, NoScriptError):
                whole = True
            elif isinstance(error, AskError) and (target := self.redirect(address, error)):
                address, asking = target, not isinstance(error, MovedError)
            else:
                break
            await self._run(address, (call,), limit, reserved, asking, whole)
        if asking:
            with self._mutex:
                self.atlas.on_migration(call.key)
        if isinstance(call.outcome, Exception) and is_transient(call.outcome):
            self.atlas.doubt(address)

    def redirect(self, source: Address, error: AskError) -> Address | None:
        lasting = isinstance(error, MovedError)
        if lasting:
            self.atlas.doubt()  # slots seldom move alone
        target = self.atlas.topology.redirect(source, str(error), lasting)
        if lasting:
            with self._mutex:
                self.atlas.on_change()
        return target

    async def _run(
        self,
        address: Address,
        calls: Sequence[Call],
        limit: float,
        reserved: bool,
        asking: bool = False,
        whole: bool = False,
    ) -> bool:
        """One round trip. Returns whether every call got a reply that is not an error."""
        data = _ASKING if asking else b""
        for call in calls:
            key, body = call.key, call.body
            if whole:
                data += pack("EVAL", call.script.source, 1, key, body, self.bus)
            else:
                data += call.script.template % (len(key), key, len(body), body, self._packed_bus)
        needed = await self._acks_needed(address, calls, limit) if self.confirms else 0
        if needed:  # WAIT speaks for its own connection alone
            data += pack("WAIT", needed, max(int(limit * 500), 1))
        if new := address not in self._met:
            data += _MEMORY
        count = asking + len(calls) + bool(needed) + new
        replies = await self.atlas.pool(address, reserved).exchange(data, count, limit, calls)
        if new:
            self._meet(address, replies.pop())
        shortfall = None
        if needed:
            shortfall = await self._shortfall(address, calls, needed, replies.pop(), limit)
        good = True
        for call, reply in zip(calls, replies[asking:], strict=False):
            if type(reply) is not bytes:
                good = False
                call.outcome = (
                    reply if isinstance(reply, Exception) else redis.InvalidResponse(reply)
                )
            elif shortfall and (
                self._frees(call) or (call.confirm is not None and call.confirm in reply)
            ):
                good, call.outcome = False, shortfall
                call.doubts += 1  # it has run, though that does not count
            else:
                call.outcome = reply
            call.doubts -= 1
        return good

    def _frees(self, call: Call) -> bool:
        """A release that only the old primary had would leave the lock taken for a whole lease."""
        return call.frees and self.atlas.topology.overlaps

    def _quota(self, calls: Sequence[Call]) -> int | None:
        """How many replicas must answer. None means one, unless the primary is alone."""
        if any(call.confirm is not None for call in calls):
            return self._replicas
        return None if any(map(self._frees, calls)) else 0

    async def _acks_needed(self, address: Address, calls: Sequence[Call], limit: float) -> int:
        if (quota := self._quota(calls)) is not None:
            return quota
        until = self._lone_until.get(address, 0.0)
        if until is None:
            return 1
        return 0 if self._now() < until or await self._is_lone(address, limit) else 1

    async def _is_lone(self, address: Address, limit: float) -> bool:
        asked = self._now()
        lone = await self.atlas.topology.is_lone(address, limit / 2)
        self._lone_until[address] = asked + VERDICT if lone else None
        return lone

    async def _shortfall(
        self, address: Address, calls: Sequence[Call], needed: int, acks: Any, limit: float
    ) -> Exception | None:
        if isinstance(acks, Exception):
            return acks
        if acks >= needed or (self._quota(calls) is None and await self._is_lone(address, limit)):
            return None
        return Unconfirmed(f"{acks} of the {needed} replicas needed acknowledged the write")

    def _meet(self, address: Address, info: object) -> None:
        self._met.add(address)
        facts = parse_info(info)
        policy = facts.get("maxmemory_policy", "noeviction")
        if policy != "noeviction" and facts.get("maxmemory") != "0" and not self._warned:
            self._warned = True
            warning = "Redis at %s may evict held locks: its maxmemory-policy is %s, not noeviction"
            self._runtime.call_back(log.warning, warning, describe(address), policy)
