"""Runs scripts on the node that serves their key: one attempt, with no retry after a failure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from redis.exceptions import AskError, InvalidResponse, MovedError, NoScriptError

from dlock._runtime.base import Runtime, log
from dlock._runtime.deadline import NEVER, Deadline
from dlock._transport.discovery import Discovery
from dlock._transport.errors import is_outage, is_transient
from dlock._transport.node import Dial, Node, Nodes
from dlock._transport.replicas import Replicas
from dlock._transport.request import Call, Request
from dlock._transport.resp import pack, parse_info
from dlock._transport.settings import Address, Deployment, describe
from dlock._transport.topology import Topology

HOPS = 6  # round trips in one attempt, for redirects and missing scripts

Routes = dict[Address, list[Call]]


class Router:
    def __init__(self, runtime: Runtime, dial: Dial, deployment: Deployment) -> None:
        self._runtime, self._now = runtime, runtime.now
        self.nodes = Nodes(runtime, dial, deployment)
        self.discovery = Discovery(runtime, self.nodes, deployment)
        self.on_migration: Callable[[bytes], None] = lambda key: None
        self.confirms = True  # whether grants, at least, need replicas' acknowledgement
        self.channel_suffix = b"%d" % int(deployment.endpoint.options.get("db") or 0)
        self._packed_suffix = b""
        self._wanted = deployment.replicas
        self._replicas: Replicas | None = None
        self._warned = False
        self._only_node: Node | None = None  # a standalone server, once there is nothing to decide

    def locate(self, key: bytes) -> Address:
        return self.discovery.topology.locate(key)

    def round_trip(self, key: bytes) -> float:
        """The shortest seen to the key's node; 0 if none has been."""
        connection = self.nodes.get(self.locate(key)).connection
        return connection.round_trip if connection and connection.round_trip < math.inf else 0.0

    async def send(
        self,
        calls: Sequence[Call],
        patience: float,
        deadline: Deadline = NEVER,
        urgent: bool = False,
    ) -> None:
        """Gives each call its outcome, a reply or an error, in one round trip to each node."""
        if len(calls) == 1 and (node := self._only_node) and (connection := node.usable()):
            call = calls[0]
            call.pack(self._packed_suffix)
            await connection.exchange(calls, patience, deadline, urgent)
            if type(call.outcome) is bytes:
                return
            routes = self._reroute(node.address, calls, {})
        else:
            routes = await self._route(calls, patience, deadline)
        for _ in range(HOPS):
            onward: Routes = {}
            for address, group in routes.items():
                await self._run(self.nodes.get(address), group, patience, deadline, urgent)
                self._reroute(address, group, onward)
            if not (routes := onward):
                return

    async def _route(self, calls: Sequence[Call], patience: float, deadline: Deadline) -> Routes:
        discovery, routes = self.discovery, Routes()
        if self._now() > discovery.fresh_until and (
            error := await discovery.consult(patience, deadline)
        ):
            for call in calls:
                call.outcome = error
            return routes
        if not self._packed_suffix:
            self._adapt()
        for call in calls:
            call.asking = False
            routes.setdefault(discovery.topology.locate(call.key), []).append(call)
        return routes

    async def _run(
        self, node: Node, calls: list[Call], patience: float, deadline: Deadline, urgent: bool
    ) -> None:
        """One round trip. A node's first also asks whether it may evict keys."""
        if self._replicas:
            await self._replicas.prepare(node.address, calls, deadline)
        for call in calls:
            self._pack(node, call)
        memory = [] if node.greeted else [Request(pack("INFO", "memory"))]
        node.greeted = True
        await node.exchange([*calls, *memory], patience, deadline, urgent)
        for request in memory:
            node.greeted = not is_outage(request.outcome)
            self._check_eviction(node.address, parse_info(request.outcome))
        if self._replicas:
            await self._replicas.judge(node.address, calls, deadline)
        elif node.greeted and type(self.discovery.topology) is Topology and not node.closed:
            self._only_node = node

    def _check_eviction(self, address: Address, facts: dict[str, str]) -> None:
        policy = facts.get("maxmemory_policy", "noeviction")
        if policy != "noeviction" and facts.get("maxmemory") != "0" and not self._warned:
            self._warned = True
            warning = "Redis at %s may evict held locks: its maxmemory-policy is %s, not noeviction"
            self._runtime.call_back(log.warning, warning, describe(address), policy)

    def _adapt(self) -> None:
        topology, wanted = self.discovery.topology, self._wanted
        self.channel_suffix = b"cluster" if topology.sharded else self.channel_suffix
        self.confirms = topology.name != "standalone" if wanted is None else wanted > 0
        self._replicas = Replicas(self._runtime, topology, wanted) if self.confirms else None
        self._packed_suffix = pack(self.channel_suffix)[4:]

    def _pack(self, node: Node, call: Call) -> None:
        """Of a crowd that finds a script missing, only the first has to send it whole."""
        script = call.script
        if type(call.outcome) is NoScriptError and node.loaded.get(script, -math.inf) < call.sent:
            node.loaded[script] = self._now()
            call.data = pack("EVAL", script.source, 1, call.key, call.body, self.channel_suffix)
        else:
            call.pack(self._packed_suffix)

    def _reroute(self, address: Address, calls: Sequence[Call], routes: Routes) -> Routes:
        """Adds the calls whose errors say that the script has not run, and where it would."""
        for call in calls:
            error = call.outcome
            if isinstance(error, bytes):
                continue
            if isinstance(error, NoScriptError):
                routes.setdefault(address, []).append(call)
            elif isinstance(error, AskError) and (target := self.redirect(address, error)):
                routes.setdefault(target, []).append(call)
                call.asking = not isinstance(error, MovedError)
                if call.asking:
                    self.on_migration(call.key)
            elif not isinstance(error, Exception):
                call.outcome = InvalidResponse(error)
            elif is_transient(error) or is_outage(error):
                self.discovery.suspect(address)
        return routes

    def redirect(self, source: Address, error: AskError) -> Address | None:
        lasting = isinstance(error, MovedError)
        target = self.discovery.topology.redirect(source, str(error), lasting)
        if lasting:
            self.discovery.suspect()  # slots seldom move alone
            self.discovery.on_change()
        return target

    def forget_connections(self) -> None:
        """For connections whose event loop no longer runs."""
        self._only_node = None
        self.nodes.clear()

    def close(self) -> None:
        self._only_node = None
        self.nodes.close()
