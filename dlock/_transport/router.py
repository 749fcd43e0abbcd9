"""Runs scripts on the node that serves their key.

`Router.send` makes one attempt. It sends a call again only after an error which proves that the
script has not run, such as a redirect. Whether to retry after anything else is up to the caller.
"""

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
from redis.exceptions import TimeoutError as RedisTimeout

from dlock._runtime.base import Runtime, log
from dlock._runtime.deadline import NEVER, Deadline
from dlock._transport.connection import Connection
from dlock._transport.discovery import Discovery
from dlock._transport.errors import (
    OutcomeUnknown,
    Unconfirmed,
    is_outage,
    is_read_only,
    is_transient,
    time_of_refusal,
)
from dlock._transport.node import Dial, Node, Nodes
from dlock._transport.replicas import Replicas
from dlock._transport.request import Call, Request
from dlock._transport.resp import pack
from dlock._transport.restart_grace import RestartGrace
from dlock._transport.settings import Address, Deployment, describe
from dlock._transport.topology import Topology

HOPS = 6  # the most round trips in one attempt
LONG_UPLOAD = 1.0  # an `upload_time` from which it pays to make sure that one upload will do

_PING = pack("PING")

Routes = dict[tuple[Address, bool], list[Call]]  # by node, and by whether they are bulk


class Router:
    def __init__(self, runtime: Runtime, dial: Dial, deployment: Deployment) -> None:
        self._runtime, self._now = runtime, runtime.now
        self._deployment = deployment
        self.nodes = Nodes(runtime, dial, deployment, self._greeted)
        self.discovery = Discovery(runtime, self.nodes, deployment)
        self.on_migration: Callable[[bytes], None] = lambda key: None
        self.on_replaced: Callable[[Address], None] = lambda address: None  # by another server
        self.confirms = True  # whether calls with a `confirm` have to wait for replicas
        self.channel_suffix = b"%d" % int(deployment.endpoint.options.get("db") or 0)
        self._adapted = False
        self._replicas: Replicas | None = None
        self._grace = RestartGrace(runtime, deployment) if deployment.restart_grace else None
        self._warned_of_eviction = False
        self._only_node: Node | None = None  # set if every call goes there, and needs no replica

    def locate(self, key: bytes) -> Address:
        return self.discovery.topology.locate(key)

    def round_trip(self, key: bytes) -> float:
        """The shortest round trip to the key's node so far, or 0 if there has been none."""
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
        node = self._only_node
        if node and len(calls) == 1 and not (call := calls[0]).bulk and (link := node.connection):
            # The usual case, for which `_route` and `_run` would come to no more than this.
            if self._grace and not link.error and self._grace.holds_back(node, call):
                return
            call.about_server = self.channel_suffix, node.greeting.run_id
            call.clock_offset, call.whole = node.clock_offset, False
            try:
                if not link.send_if_fresh(call, patience, urgent):
                    if link.is_alive():
                        await link.exchange(calls, patience, deadline, urgent)
                    else:
                        await self._run(node, node, [call], patience, deadline, urgent)
                elif call.waits_on:
                    await link.wait_for(calls, deadline)
            except BaseException:
                link.abandon(calls)
                raise
            if type(call.outcome) is bytes:
                return
            routes = self._reroute(node, calls, {})
        else:
            routes = await self._route(calls, patience, deadline)
        for _ in range(HOPS):
            onward: Routes = {}
            for (address, bulk), group in routes.items():
                node = self.nodes.get(address)
                via = node.for_bulk() if bulk else node
                await self._run(node, via, group, patience, deadline, urgent)
                self._reroute(via, group, onward)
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
            routes.setdefault((discovery.topology.locate(call.key), call.bulk), []).append(call)
        return routes

    async def _run(
        self,
        node: Node,
        via: Node,
        calls: list[Call],
        patience: float,
        deadline: Deadline,
        urgent: bool,
    ) -> None:
        """One round trip to `node`, on the connection of `via`: itself, or its sibling for bulk."""
        replicas = self._replicas
        questions = await replicas.prepare(node, calls, deadline) if replicas else []
        connection = await via.connect(patience, deadline)
        if not isinstance(connection, Connection):
            for call in calls:
                call.outcome = connection
            return
        if self._grace:
            calls = [call for call in calls if not self._grace.holds_back(via, call)]
        if not calls:
            return
        for call in calls:
            call.about_server = self.channel_suffix, via.greeting.run_id
            call.clock_offset, call.whole = via.clock_offset, self._must_load(via, call)
        # Silence during an upload proves nothing, so a dead connection has to show before it.
        ping = [Request(_PING)] if any(call.upload_time > LONG_UPLOAD for call in calls) else []
        await connection.exchange([*ping, *calls, *questions], patience, deadline, urgent)
        if replicas:
            await replicas.judge(node, calls, questions, deadline)
        elif type(self.discovery.topology) is Topology and not node.closed:
            self._only_node = node

    def trusts_messages(self, key: bytes, history: float, subscribed: float) -> bool:
        """Whether a message counts as a call's reply would, if that call `needs_history`.

        A message is never confirmed by replicas, and may come from a server that has just started.
        """
        if self.confirms or not self._grace:
            return not self.confirms
        return self._grace.trusts_messages(self.nodes.get(self.locate(key)), history, subscribed)

    def _greeted(self, node: Node, replaced: bool) -> None:
        if replaced:
            self.on_replaced(node.address)
        if (policy := node.greeting.evicts) and not self._warned_of_eviction:
            self._warned_of_eviction = True
            warning = "Redis at %s may evict held locks: its maxmemory-policy is %s, not noeviction"
            self._runtime.call_back(log.warning, warning, describe(node.address), policy)

    def _adapt(self) -> None:
        """Settles what depends on the kind of deployment, once that is known."""
        topology, wanted = self.discovery.topology, self._deployment.replicas
        if topology.sharded:
            database = self._deployment.endpoint.options.get("db")
            self.channel_suffix = b"cluster%d" % int(database) if database else b"cluster"
        self.confirms = topology.name != "standalone" if wanted is None else wanted > 0
        self._replicas = Replicas(self._runtime, topology, wanted) if self.confirms else None
        self._adapted = True

    def _must_load(self, node: Node, call: Call) -> bool:
        """Whether to send the script whole. Of a crowd that found it missing, only one has to."""
        loaded = node.loaded.get(call.script, -math.inf)
        missing = type(call.outcome) is NoScriptError and loaded < call.sent
        if missing or (call.upload_time > LONG_UPLOAD and loaded == -math.inf):
            node.loaded[call.script] = self._now()
            return True
        return False

    def _reroute(self, node: Node, calls: Sequence[Call], routes: Routes) -> Routes:
        """Adds to `routes` the calls that have not run and may go again at once."""
        for call in calls:
            if not isinstance(call.outcome, bytes) and (address := self._next_hop(node, call)):
                routes.setdefault((address, call.bulk), []).append(call)
        return routes

    def _next_hop(self, node: Node, call: Call) -> Address | None:
        """Learns what there is to learn from a call's error. Returns where to send it next."""
        error, address = call.outcome, node.address
        if isinstance(error, NoScriptError):
            return address
        if isinstance(error, AskError) and (target := self.redirect(address, error)):
            call.asking = not isinstance(error, MovedError)
            if call.asking:
                self.on_migration(call.key)
            return target
        if not isinstance(error, Exception):
            call.outcome = InvalidResponse(error)
        elif (server_time := time_of_refusal(error)) is not None:
            node.clock_offset = server_time - self._now()
            return address if self._renew_window(call) else None
        elif isinstance(error, AuthenticationError) and self._may_log_in_again(node, call):
            return address
        elif is_transient(error) or is_outage(error):
            self.discovery.suspect(address)
            self._leave_if_deposed(node, call, error)
        return None

    def _renew_window(self, call: Call) -> bool:
        """For a call that has missed its window. Returns whether it may be sent again."""
        if not call.may_have_new_window():
            call.outcome = OutcomeUnknown(
                "A reply was lost, so the request may or may not have run"
            )
            return False
        if call.args:  # it may have been behind other uploads, and be so again
            call.remembered += 2 * (self._now() - call.sent)
        call.outcome = RedisTimeout(
            "The request did not reach Redis in time; a round trip may take too long"
        )
        return True

    def _may_log_in_again(self, node: Node, call: Call) -> bool:
        """A server may end a connection's login when its token expires."""
        rotates = self._deployment.endpoint.options.get("credential_provider")
        if refused := bool(rotates and call.sent):
            node.reconnect(call.sent)
        return refused

    def _leave_if_deposed(self, node: Node, call: Call, error: Exception) -> None:
        """Behind one address, a failover leaves the old connections with the old primary."""
        deposed = is_read_only(error) or isinstance(error, Unconfirmed)
        standalone = type(self.discovery.topology) is Topology
        # A server that gives its run id is recognized by that instead, at the next greeting.
        if deposed and standalone and node.reconnect(call.sent) and not node.greeting.run_id:
            self.on_replaced(node.address)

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
