"""`restart_grace`: a server that has just started may have forgotten holds that are still valid."""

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


class Grace:
    def __init__(self, runtime: Runtime, deployment: Deployment) -> None:
        self._seconds, self._covers_lease = deployment.restart_grace, deployment.grace_covers_lease
        self._runtime, self._now = runtime, runtime.now
        self._told: dict[Address, float | None] = {}  # of which start of each server

    def _end(self, node: Node, lease: float) -> float:
        seconds = max(self._seconds, lease) if self._covers_lease else self._seconds
        started = node.greeting.started
        return math.inf if started is None else started + seconds

    def holds_back(self, node: Node, call: Call) -> bool:
        """Gives a call that asks for a hold too soon its outcome, in place of sending it."""
        if not call.takes or self._now() >= (end := self._end(node, call.takes)):
            return False
        if end < math.inf and self._told.get(node.address) != node.greeting.started:
            self._told[node.address] = node.greeting.started
            warning = "Redis at %s has just started, so restart_grace keeps names busy for %.1f s"
            self._runtime.call_back(log.warning, warning, describe(node.address), end - self._now())
        call.outcome = TooSoon(end) if end < math.inf else NoPermissionError(_NO_UPTIME)
        return True

    def trusts_messages(self, node: Node, lease: float, subscribed: float) -> bool:
        """The subscriber is not greeted. It has the same server if that has answered since."""
        answered = node.connection is not None and node.connection.heard >= subscribed
        return answered and self._now() >= self._end(node, lease)
