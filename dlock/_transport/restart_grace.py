"""`restart_grace`: a server that has just started may have forgotten writes that still matter."""

from __future__ import annotations

import math

from redis.exceptions import NoPermissionError

from dlock._runtime.base import Runtime, log
from dlock._transport.errors import TooSoon
from dlock._transport.node import Node
from dlock._transport.request import Call
from dlock._transport.settings import Address, Deployment, describe

_NO_UPTIME = (
    "restart_grace needs the server's uptime, which it will not tell; let this user run INFO, or "
    "leave restart_grace out"
)


class RestartGrace:
    def __init__(self, runtime: Runtime, deployment: Deployment) -> None:
        self._seconds, self._stretches = deployment.restart_grace, deployment.grace_stretches
        self._runtime, self._now = runtime, runtime.now
        self._warned: dict[Address, float | None] = {}  # of which start of each server

    def _end(self, node: Node, history: float) -> float:
        seconds = max(self._seconds, history) if self._stretches else self._seconds
        started = node.greeting.started
        return math.inf if started is None else started + seconds

    def holds_back(self, node: Node, call: Call) -> bool:
        """If the server is too young for the call, gives the call that error as its outcome."""
        if not call.needs_history or self._now() >= (end := self._end(node, call.needs_history)):
            return False
        if end < math.inf and self._warned.get(node.address) != node.greeting.started:
            self._warned[node.address] = node.greeting.started
            warning = "Redis at %s has just started, so restart_grace keeps names busy for %.1f s"
            self._runtime.call_back(log.warning, warning, describe(node.address), end - self._now())
        call.outcome = TooSoon(end) if end < math.inf else NoPermissionError(_NO_UPTIME)
        return True

    def trusts_messages(self, node: Node, history: float, subscribed: float) -> bool:
        """A subscription's server is not asked for its uptime. It is known to be the node's server
        only if the node's connection has had a reply since the subscription was made.
        """
        same_server = node.connection is not None and node.connection.heard >= subscribed
        return same_server and self._now() >= self._end(node, history)
