"""A server, and the one connection that all of a client's requests to it share."""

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
from dlock._transport.request import Request, Script
from dlock._transport.resp import pack
from dlock._transport.settings import Address, Deployment, Endpoint

Dial = Callable[[Any, type, Mapping[str, Any], float], Awaitable[Stream]]

LEAST_PATIENCE = 0.25  # for a question: to give up on it is to fail the requests beside it
SUSPECT = 0.05  # idle seconds after which a connection is checked before use
UNUSED = 60.0  # seconds after which a node may be forgotten


class Node:
    def __init__(self, runtime: Runtime, dial: Dial, endpoint: Endpoint, address: Address) -> None:
        self._runtime, self._dial, self.address = runtime, dial, address
        self._kind, self._options = endpoint.kind, endpoint.options
        if address != endpoint.address:
            self._options = endpoint.options | {"host": address[0], "port": address[1]}
        self._connecting = SingleFlight(runtime, "dlock-connect")
        self.connection: Connection | None = None
        self.closed = False
        self.loaded: dict[Script, float] = {}  # when each script was last sent whole
        self.greeted = False

    async def open_stream(self, limit: float) -> Stream:
        """A connection of the caller's own."""
        return await self._dial(self._runtime, self._kind, self._options, limit)

    async def _connect(self, limit: float) -> None:
        if self.connection and not self.connection.error:
            return
        was_closed = self.closed
        self.connection = Connection(self._runtime, await self.open_stream(limit))
        if self.closed and not was_closed:  # its callers may be gone
            self.close()

    def usable(self) -> Connection | None:
        """A request sent into a dead connection would be in doubt, and this one need not be."""
        connection = self.connection
        if connection and self._runtime.now() > connection.quiet_since + SUSPECT:
            connection.poll()
        return None if connection is None or connection.error else connection

    async def exchange(
        self,
        requests: Sequence[Request],
        patience: float,
        deadline: Deadline = NEVER,
        urgent: bool = False,
    ) -> None:
        """As `Connection.exchange`, but connects if need be."""
        if not self.usable():
            late = redis.TimeoutError("Timeout connecting to server")
            job = functools.partial(self._connect, patience)
            if error := await self._connecting.join(job, deadline, late):
                for request in requests:
                    request.outcome = error
                return
        assert self.connection
        self.connection.closing = self.closed
        await self.connection.exchange(requests, patience, deadline, urgent)

    async def ask(self, patience: float, *words: bytes | str | int) -> Any:
        """One command's reply. An error is raised."""
        request = Request(pack(*words))
        await self.exchange((request,), max(patience, LEAST_PATIENCE), urgent=True)
        if isinstance(request.outcome, Exception):
            raise request.outcome
        return request.outcome

    def close(self) -> None:
        """Callers who are still cleaning up may go on, but no connection is kept for them."""
        self.closed = True
        if self.connection:
            self.connection.close()


class Nodes:
    """Every server that a client has had to do with."""

    def __init__(self, runtime: Runtime, dial: Dial, deployment: Deployment) -> None:
        self._runtime, self._dial, self._deployment = runtime, dial, deployment
        self._nodes: dict[Address, Node] = {}
        self._closed = False

    def get(self, address: Address) -> Node:
        return self._nodes.get(address) or self._add(self._deployment.endpoint, address)

    def sentinel(self, address: Address) -> Node:
        sentinels = self._deployment.sentinels
        endpoint = next((one for one in sentinels if one.address == address), sentinels[0])
        return self._nodes.get(address) or self._add(endpoint, address)

    def _add(self, endpoint: Endpoint, address: Address) -> Node:
        node = Node(self._runtime, self._dial, endpoint, address)
        node.closed = self._closed
        return self._nodes.setdefault(address, node)

    def drop_unused(self) -> None:
        """Nodes come and go, in some deployments under a new address each time."""
        for address, node in list(self._nodes.items()):
            used = node.connection.quiet_since if node.connection else math.inf
            if used < self._runtime.now() - UNUSED:
                self._nodes.pop(address, None)
                node.close()

    def clear(self) -> None:
        self._nodes = {}

    def close(self) -> None:
        self._closed = True
        for node in list(self._nodes.values()):
            node.close()
