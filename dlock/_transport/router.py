"""Runs scripts on the node that serves their key: one attempt, with no retry after a failure."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from redis.exceptions import (
    AskError,
    AuthenticationError,
    InvalidResponse,
    MovedError,
    NoScriptError,
)

from dlock._runtime.base import Runtime, log
from dlock._runtime.deadline import NEVER, Deadline
from dlock._transport.connection import Connection
from dlock._transport.discovery import Discovery
from dlock._transport.errors import Unconfirmed, is_outage, is_read_only, is_transient
from dlock._transport.grace import Grace
from dlock._transport.node import Dial, Node, Nodes
from dlock._transport.replicas import Replicas
from dlock._transport.request import Call
from dlock._transport.settings import Address, Deployment, describe
from dlock._transport.topology import Topology

HOPS = 6  # round trips in one attempt, for redirects and missing scripts

Routes = dict[Address, list[Call]]


class Router:
    def __init__(self, runtime: Runtime, dial: Dial, deployment: Deployment) -> None:
        self._runtime, self._now = runtime, runtime.now
        self._deployment = deployment
        self.nodes = Nodes(runtime, dial, deployment, self._greeted)
        self.discovery = Discovery(runtime, self.nodes, deployment)
        self.on_migration: Callable[[bytes], None] = lambda key: None
        self.on_replaced: Callable[[Address], None] = lambda address: None  # by another server
        self.confirms = True  # whether grants, at least, need replicas' acknowledgement
        self.channel_suffix = b"%d" % int(deployment.endpoint.options.get("db") or 0)
        self._adapted = False
        self._replicas: Replicas | None = None
        self._grace = Grace(runtime, deployment) if deployment.restart_grace else None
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
            if self._grace and self._grace.holds_back(node, call):
                return
            call.pack((self.channel_suffix, node.greeting.run_id))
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
        if not self._adapted:
            self._adapt()
        for call in calls:
            call.asking = False
            routes.setdefault(discovery.topology.locate(call.key), []).append(call)
        return routes

    async def _run(
        self, node: Node, calls: list[Call], patience: float, deadline: Deadline, urgent: bool
    ) -> None:
        """One round trip."""
        questions = await self._replicas.prepare(node, calls, deadline) if self._replicas else []
        connection = await node.connect(patience, deadline)
        if not isinstance(connection, Connection):
            for call in calls:
                call.outcome = connection
            return
        if self._grace:
            calls = [call for call in calls if not self._grace.holds_back(node, call)]
        if not calls:
            return
        for call in calls:
            self._pack(node, call)
        await connection.exchange([*calls, *questions], patience, deadline, urgent)
        if self._replicas:
            await self._replicas.judge(node, calls, questions, deadline)
        elif type(self.discovery.topology) is Topology and not node.closed:
            self._only_node = node

    def trusts_messages(self, key: bytes, lease: float, subscribed: float) -> bool:
        """Whether a waiter may take a grant that it is told of, or else has to ask for it."""
        if self.confirms or not self._grace:
            return not self.confirms
        return self._grace.trusts_messages(self.nodes.get(self.locate(key)), lease, subscribed)

    def _greeted(self, node: Node, replaced: bool) -> None:
        if replaced:
            self.on_replaced(node.address)
        if (policy := node.greeting.evicts) and not self._warned:
            self._warned = True
            warning = "Redis at %s may evict held locks: its maxmemory-policy is %s, not noeviction"
            self._runtime.call_back(log.warning, warning, describe(node.address), policy)

    def _adapt(self) -> None:
        topology, wanted = self.discovery.topology, self._deployment.replicas
        if topology.sharded:
            database = self._deployment.endpoint.options.get("db")
            self.channel_suffix = b"cluster%d" % int(database) if database else b"cluster"
        self.confirms = topology.name != "standalone" if wanted is None else wanted > 0
        self._replicas = Replicas(self._runtime, topology, wanted) if self.confirms else None
        self._adapted = True

    def _pack(self, node: Node, call: Call) -> None:
        """Of a crowd that finds a script missing, only the first has to send it whole."""
        script, suffix = call.script, (self.channel_suffix, node.greeting.run_id)
        if type(call.outcome) is NoScriptError and node.loaded.get(script, -math.inf) < call.sent:
            node.loaded[script] = self._now()
            call.pack(suffix, whole=True)
        else:
            call.pack(suffix)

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
            elif isinstance(error, AuthenticationError) and self._may_log_in_again(address, call):
                routes.setdefault(address, []).append(call)
            elif is_transient(error) or is_outage(error):
                self.discovery.suspect(address)
                self._leave_if_deposed(address, call, error)
        return routes

    def _may_log_in_again(self, address: Address, call: Call) -> bool:
        """A server may end a connection's login when its token expires."""
        rotates = self._deployment.endpoint.options.get("credential_provider")
        if refused := bool(rotates and call.sent):
            self.nodes.get(address).reconnect(call.sent)
        return refused

    def _leave_if_deposed(self, address: Address, call: Call, error: Exception) -> None:
        """Behind one address, a failover leaves the old connections with the old primary."""
        deposed = is_read_only(error) or isinstance(error, Unconfirmed)
        if deposed and type(self.discovery.topology) is Topology:
            node = self.nodes.get(address)
            # A server that gives its run id is recognized by that instead.
            if node.reconnect(call.sent) and not node.greeting.run_id:
                self.on_replaced(address)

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
