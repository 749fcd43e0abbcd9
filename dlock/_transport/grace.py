"""`restart_grace`: a server that has just started may have forgotten holds that are still valid."""

from __future__ import annotations

import math
from collections.abc import Callable

from redis.exceptions import NoPermissionError

from dlock._transport.errors import TooSoon
from dlock._transport.node import Node
from dlock._transport.request import Call
from dlock._transport.settings import Deployment

_NO_UPTIME = (
    "restart_grace needs the server's uptime, which it will not tell; let this user run INFO, or "
    "leave restart_grace out"
)


class Grace:
    def __init__(self, deployment: Deployment, now: Callable[[], float]) -> None:
        self._seconds, self._covers_lease = deployment.restart_grace, deployment.grace_covers_lease
        self._now = now

    def _end(self, node: Node, lease: float) -> float:
        seconds = max(self._seconds, lease) if self._covers_lease else self._seconds
        started = node.greeting.started
        return math.inf if started is None else started + seconds

    def holds_back(self, node: Node, call: Call) -> bool:
        """Gives a call that asks for a hold too soon its outcome, in place of sending it."""
        if not call.takes or self._now() >= (end := self._end(node, call.takes)):
            return False
        call.outcome = TooSoon(end) if end < math.inf else NoPermissionError(_NO_UPTIME)
        return True

    def trusts_messages(self, node: Node, lease: float, subscribed: float) -> bool:
        """The subscriber is not greeted. It has the same server if that has answered since."""
        answered = node.connection is not None and node.connection.heard >= subscribed
        return answered and self._now() >= self._end(node, lease)
