"""Runs scripts on the node that serves their key: one attempt, with no retry after a failure."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import redis
from redis.exceptions import AskError, MovedError, NoScriptError

from dlock._net.atlas import Atlas
from dlock._net.call import Call
from dlock._net.errors import is_transient
from dlock._net.pool import Pool
from dlock._net.replicas import Replicas
from dlock._net.resp import pack, parse_info
from dlock._net.settings import Address, Deployment, describe
from dlock._runtime import Mutex, Runtime, log

HOPS = 5  # redirects that one attempt follows

_ASKING, _MEMORY = pack("ASKING"), pack("INFO", "memory")


class _Route(NamedTuple):
    address: Address
    asking: bool = False  # the slot is on its way there
    whole: bool = False  # the node lacks the scripts


class Link:
    def __init__(self, runtime: Runtime, mutex: Mutex, deployment: Deployment) -> None:
        self._runtime, self._now, self._mutex = runtime, runtime.now, mutex
        self.atlas = Atlas(runtime, mutex, deployment)
        self.confirms = True  # whether grants, at least, need replicas' acknowledgement
        self.bus = b"%d" % int(deployment.endpoint.options.get("db") or 0)
        self._packed_bus = b""
        self._wanted = deployment.replicas
        self._replicas: Replicas | None = None
        self._direct: Pool | None = None  # of a standalone server, once there is nothing to decide
        self._met: set[Address] = set()
        self._warned = False

    async def send(self, calls: Sequence[Call], limit: float, reserved: bool = False) -> None:
        """Sends calls for one node together, and gives each its outcome: a reply or an error."""
        atlas = self.atlas
        try:
            if self._direct and len(calls) == 1 and not reserved:
                (call,) = calls
                (reply,) = await self._direct.exchange(call.pack(self._packed_bus), 1, limit, calls)
                if call.answer(reply):
                    return
                route = _Route(atlas.topology.locate(call.key))
            else:
                if self._now() > atlas.fresh_until:
                    await atlas.consult(limit)
                if not self._packed_bus:
                    self._adapt()
                route = _Route(atlas.topology.locate(calls[0].key))
                await self._run(route, calls, limit, reserved)
        except redis.RedisError as error:
            for call in calls:
                call.outcome = error
            return
        await self._follow_up(route, calls, limit, reserved, HOPS)

    def _adapt(self) -> None:
        topology, wanted = self.atlas.topology, self._wanted
        self.bus = b"cluster" if topology.sharded else self.bus
        self.confirms = topology.name != "standalone" if wanted is None else wanted > 0
        self._replicas = Replicas(topology, wanted, self._now) if self.confirms else None
        self._packed_bus = pack(self.bus)[4:]

    async def _follow_up(
        self, route: _Route, calls: Sequence[Call], limit: float, reserved: bool, hops: int
    ) -> None:
        """Acts on errors which say that a script has not run, and what to do about it."""
        onward: dict[_Route, list[Call]] = {}
        for call in calls:
            error = call.outcome
            if isinstance(error, bytes):
                continue
            if hops and isinstance(error, NoScriptError):
                onward.setdefault(route._replace(whole=True), []).append(call)
            elif (
                hops and isinstance(error, AskError) and (to := self.redirect(route.address, error))
            ):
                asking = not isinstance(error, MovedError)
                onward.setdefault(_Route(to, asking), []).append(call)
                if asking:
                    with self._mutex:
                        self.atlas.on_migration(call.key)
            elif is_transient(error):
                self.atlas.doubt(route.address)
        for next_route, group in onward.items():
            await self._run(next_route, group, limit, reserved)
            await self._follow_up(next_route, group, limit, reserved, hops - 1)

    def redirect(self, source: Address, error: AskError) -> Address | None:
        lasting = isinstance(error, MovedError)
        target = self.atlas.topology.redirect(source, str(error), lasting)
        if lasting:
            with self._mutex:
                self.atlas.doubt()  # slots seldom move alone
                self.atlas.on_change()
        return target

    def _pack(self, route: _Route, calls: Sequence[Call]) -> list[bytes]:
        commands, sent = [], set()
        for call in calls:
            if route.asking:
                commands.append(_ASKING)
            if route.whole and call.script not in sent:
                sent.add(call.script)
                commands.append(pack("EVAL", call.script.source, 1, call.key, call.body, self.bus))
            else:
                commands.append(call.pack(self._packed_bus))
        return commands

    async def _run(
        self, route: _Route, calls: Sequence[Call], limit: float, reserved: bool
    ) -> None:
        """One round trip."""
        address, replicas, commands = route.address, self._replicas, self._pack(route, calls)
        needed = await replicas.to_wait_for(address, calls, limit) if replicas else 0
        if needed:  # WAIT speaks for its own connection alone
            # It takes a connection from other callers, so it is short until the call has failed.
            patience = limit / 2 if reserved else min(limit / 2, 0.1 * 2 ** min(calls[0].doubts, 8))
            commands.append(pack("WAIT", needed, max(int(patience * 1000), 1)))
        if new := address not in self._met:
            commands.append(_MEMORY)
        pool = self.atlas.pool(address, reserved)
        try:
            replies = await pool.exchange(b"".join(commands), len(commands), limit, calls)
        except redis.RedisError as error:
            for call in calls:
                call.outcome = error
            return
        if new:
            self._meet(address, replies.pop())
        acks = replies.pop() if needed else 0
        shortfall = await replicas.shortfall(address, calls, acks, limit) if replicas else None
        for call, reply in zip(calls, replies[1::2] if route.asking else replies, strict=True):
            if (
                shortfall
                and replicas
                and isinstance(reply, bytes)
                and replicas.concern(call, reply)
            ):
                call.outcome = shortfall  # and it stays in doubt: it has run, but does not count
            else:
                call.answer(reply)

    def _meet(self, address: Address, info: Any) -> None:
        self._met.add(address)
        if self.atlas.topology.name == "standalone" and not self.confirms:
            self._direct = self.atlas.pool(address)
        facts = parse_info(info)
        policy = facts.get("maxmemory_policy", "noeviction")
        if policy != "noeviction" and facts.get("maxmemory") != "0" and not self._warned:
            self._warned = True
            warning = "Redis at %s may evict held locks: its maxmemory-policy is %s, not noeviction"
            self._runtime.call_back(log.warning, warning, describe(address), policy)

    def forget_connections(self) -> None:
        self._direct = None
        self.atlas.forget_connections()
