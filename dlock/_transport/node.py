"""A server, and the connection that a client's requests to it share.

Two kinds of request would be in the others' way, or the others in theirs. Each kind goes through a
sibling: a second `Node` for the same server, made on demand.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Awaitable, Callable, Mapping, Sequence
from typing import Any

import redis

from dlock._runtime.base import Runtime, Stream
from dlock._runtime.deadline import NEVER, Deadline
from dlock._runtime.single_flight import SingleFlight
from dlock._transport.connection import Connection
from dlock._transport.greeting import Greeting, greet
from dlock._transport.request import Request, Script
from dlock._transport.resp import pack
from dlock._transport.settings import Address, Deployment, Endpoint

Dial = Callable[[Any, type, Mapping[str, Any], float], Awaitable[Stream]]
OnGreeting = Callable[["Node", bool], None]  # told whether a different server had the address

LEAST_PATIENCE = 0.25  # seconds for `ask`, whose timeout fails the connection's other requests too
UNUSED = 60.0  # seconds after which a node may be forgotten


class Node:
    def __init__(
        self,
        runtime: Runtime,
        dial: Dial,
        endpoint: Endpoint,
        address: Address,
        on_greeting: OnGreeting | None,
    ) -> None:
        """Without `on_greeting`, a new connection asks the server nothing."""
        self._runtime, self._dial, self.address = runtime, dial, address
        self._kind, self._options = endpoint.kind, endpoint.options
        if address != endpoint.address:
            self._options = endpoint.options | {"host": address[0], "port": address[1]}
        self._connecting = SingleFlight(runtime, "dlock-connect")
        self._on_greeting = on_greeting
        self.connection: Connection | None = None
        self.greeting = Greeting()  # of the server that the connection goes to
        self.clock_offset = 0.0  # as in the greeting, until a refused call corrects it
        self._siblings: dict[str, Node] = {}
        self.closed = False
        self.loaded: dict[Script, float] = {}  # when each script was last sent whole

    async def open_stream(self, limit: float) -> Stream:
        """A connection of the caller's own."""
        return await self._dial(self._runtime, self._kind, self._options, limit)

    async def _connect(self, limit: float) -> None:
        if self.connection and not self.connection.error:
            return
        was_closed, before = self.closed, self.greeting
        connection = Connection(self._runtime, await self.open_stream(limit))
        if self._on_greeting:
            try:
                greeting = await greet(connection, self._runtime.now, limit)
            except BaseException:
                connection.close()
                raise
            same = greeting.run_id and greeting.run_id == before.run_id
            # Redis works out its uptime by its wall clock, which may have been stepped since.
            self.greeting = greeting._replace(started=before.started) if same else greeting
            self.clock_offset = greeting.clock_offset
            self._on_greeting(self, bool(before.run_id and not same))
        self.connection = connection
        if bulk := self._siblings.get("bulk"):
            bulk.reconnect(connection.opened)  # it may still go to a server that has been replaced
        if self.closed and not was_closed:  # no caller may be left to close this connection
            self.close()

    def reconnect(self, sent: float) -> bool:
        """Gives up the connection, unless it was opened after `sent`. Returns whether it did."""
        connection = self.connection
        if not connection or connection.opened > sent:
            return False
        self.connection = None
        connection.close()
        return True

    def usable(self) -> Connection | None:
        """The connection, if it is alive. A request sent into a dead one would be in doubt."""
        connection = self.connection
        return connection if connection and connection.is_alive() else None

    async def connect(self, patience: float, deadline: Deadline) -> Connection | Exception:
        while not (connection := self.usable()):
            late = redis.TimeoutError("Timeout connecting to server")
            job = functools.partial(self._connect, patience)
            if error := await self._connecting.join(job, deadline, late):
                return error
            if connection := self.connection:
                break
        connection.closing |= self.closed
        return connection

    async def exchange(
        self,
        requests: Sequence[Request],
        patience: float,
        deadline: Deadline = NEVER,
        urgent: bool = False,
    ) -> None:
        """As `Connection.exchange`, but connects if need be."""
        connection = await self.connect(patience, deadline)
        if isinstance(connection, Connection):
            await connection.exchange(requests, patience, deadline, urgent)
        else:
            for request in requests:
                request.outcome = connection

    def _sibling(self, purpose: str, on_greeting: OnGreeting | None) -> Node:
        if self.closed:
            return self
        if not (node := self._siblings.get(purpose)):
            endpoint = Endpoint(self._kind, self._options)
            node = Node(self._runtime, self._dial, endpoint, self.address, on_greeting)
            node = self._siblings.setdefault(purpose, node)
            if self.closed:  # by another thread, just now
                node.close()
        return node

    def for_bulk(self) -> Node:
        """For calls that may take seconds to send or to receive."""
        return self._sibling("bulk", self._on_greeting)

    def for_questions(self) -> Node:
        """A slow WAIT holds up all that follows it, even a question about the missing replicas."""
        held_up = self.connection and self.connection.is_held_up
        return self._sibling("questions", None) if held_up else self

    def connections(self) -> list[Connection]:
        """Its own, and its siblings'."""
        nodes = self, *self._siblings.copy().values()
        return [connection for node in nodes if (connection := node.connection)]

    async def ask(self, patience: float, *words: bytes | str | int) -> Any:
        """One command's reply. An error is raised."""
        request = Request(pack(*words))
        await self.for_questions().exchange((request,), max(patience, LEAST_PATIENCE), urgent=True)
        if isinstance(request.outcome, Exception):
            raise request.outcome
        return request.outcome

    def close(self) -> None:
        """Callers who are still cleaning up may go on, but no connection is kept for them."""
        self.closed = True
        if self.connection:
            self.connection.close()
        for sibling in self._siblings.copy().values():
            sibling.close()


class Nodes:
    """The servers that a client uses, by address."""

    def __init__(
        self, runtime: Runtime, dial: Dial, deployment: Deployment, on_greeting: OnGreeting
    ) -> None:
        self._runtime, self._dial, self._deployment = runtime, dial, deployment
        self._on_greeting = on_greeting
        self._nodes: dict[tuple[Address, bool], Node] = {}
        self._closed = False

    def get(self, address: Address) -> Node:
        return self._nodes.get((address, False)) or self._add(self._deployment.endpoint, address)

    def sentinel(self, address: Address) -> Node:
        """A Sentinel has credentials of its own, so it never shares a node with a data server."""
        sentinels = self._deployment.sentinels
        endpoint = next((one for one in sentinels if one.address == address), sentinels[0])
        return self._nodes.get((address, True)) or self._add(endpoint, address, True)

    def _add(self, endpoint: Endpoint, address: Address, is_sentinel: bool = False) -> Node:
        on_greeting = None if is_sentinel else self._on_greeting
        node = Node(self._runtime, self._dial, endpoint, address, on_greeting)
        node.closed = self._closed
        return self._nodes.setdefault((address, is_sentinel), node)

    def drop_unused(self) -> None:
        """Nodes come and go, in some deployments under a new address each time."""
        for which, node in self._nodes.copy().items():
            used = max((one.quiet_since for one in node.connections()), default=math.inf)
            if used < self._runtime.now() - UNUSED:
                self._nodes.pop(which, None)
                node.close()

    def clear(self) -> None:
        self._nodes = {}

    def close(self) -> None:
        self._closed = True
        for node in self._nodes.copy().values():
            node.close()
