"""Which calls count only once replicas have them, and whether enough do.

WAIT counts replicas, and cannot name them. So by default a call waits for as many as the primary
has been seen to have. A primary that is being replaced has just lost a replica, the promoted one,
and so confirms nothing. Fewer replicas will do only while Sentinel or the Cluster says that the
node is still the primary, and that the missing replicas are down or syncing.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import redis

from dlock._runtime.base import Runtime
from dlock._runtime.deadline import Deadline
from dlock._runtime.single_flight import SingleFlight
from dlock._transport.errors import Unconfirmed
from dlock._transport.node import Node
from dlock._transport.request import Call, Request
from dlock._transport.resp import pack, parse_info
from dlock._transport.settings import Address
from dlock._transport.topology import Topology

COUNT_LASTS = 0.5  # seconds for which a count of replicas is trusted
LIMIT = 0.5  # seconds for each question about that

_INFO = pack("INFO", "replication")
_UNSURE = ", and Sentinel or the Cluster does not confirm that this is still the primary"


class Attached(NamedTuple):
    """The replicas that are connected to a primary, by its own account."""

    syncing: int = 0
    online: int = 0
    answering: tuple[Address, ...] = ()  # those online that have acknowledged something lately


def _attached(reply: object) -> Attached | None:
    facts = parse_info(reply)
    if "connected_slaves" not in facts:
        return None
    lines = (text for name, text in facts.items() if name.removeprefix("slave").isdecimal())
    each = [dict(pair.partition("=")[::2] for pair in line.split(",")) for line in lines]
    # A replica that is still loading its snapshot is listed as online, with an offset of 0.
    unused = facts.get("master_repl_offset") == "0"
    online = [r for r in each if r.get("state") == "online" and (unused or r.get("offset") != "0")]
    answering = [r for r in online if r.get("lag", "0") in ("0", "1")]
    addresses = tuple((r.get("ip", ""), int(r.get("port") or 0)) for r in answering)
    return Attached(len(each) - len(online), len(online), addresses)


class _Primary:
    """How many replicas one primary's writes have to reach."""

    def __init__(self, runtime: Runtime, topology: Topology, node: Node) -> None:
        self._now, self._topology, self.node = runtime.now, topology, node
        self._asking = SingleFlight(runtime, "dlock-topology")
        self._most = 1  # the usual number
        # A lower number that will do, and until when. One that has expired makes `needed` ask the
        # deployment, so a primary that is said to have no replica starts with such a number.
        self._fewer = None if topology.replica_count(node.address) else (0, -math.inf)
        self._recount_at = -math.inf
        self._may_ask = True  # whether this user has the right to run INFO
        self.is_unsure = False  # the deployment would not confirm that this is the primary
        self.answering = math.inf  # how many were, by the primary's last account

    def recount(self) -> list[Request]:
        """A question to send along with the calls, now and then."""
        if not self._may_ask or self._now() < self._recount_at:
            return []
        return [Request(_INFO)]

    def counted(self, question: Request) -> Attached | None:
        self._may_ask = not isinstance(question.outcome, redis.exceptions.NoPermissionError)
        if attached := _attached(question.outcome):
            self._most, self._recount_at = (
                max(self._most, attached.online),
                question.sent + COUNT_LASTS,
            )
            self.answering = len(attached.answering)
            if fewer := self._fewer:
                self._fewer = max(fewer[0], len(attached.answering)), fewer[1]
        return attached

    async def needed(self, deadline: Deadline, missed: bool = False) -> int:
        """How many replicas have to acknowledge a write. `missed`: too few have just done so."""
        if not self._fewer and self._topology.replica_count(self.node.address) > self._most:
            self._fewer = self._most, self._recount_at - COUNT_LASTS  # a new one may be syncing
        now, fewer = self._now(), self._fewer
        if missed or (fewer and now >= fewer[1]):
            await self._asking.join(self._ask, deadline, redis.TimeoutError())
        elif fewer and now >= fewer[1] - COUNT_LASTS / 2:
            self._asking.start(self._ask)
        self._most = max(self._most, self._topology.replica_count(self.node.address))
        fewer = self._fewer
        return fewer[0] if fewer and now < fewer[1] else self._most

    async def _ask(self) -> None:
        """Asks the primary first and the deployment last, since
        a replica that has gone may have been promoted.
        """
        attached = None
        if self._may_ask:
            await self.node.for_questions().exchange(
                [question := Request(_INFO)], LIMIT, urgent=True
            )
            attached = self.counted(question)
        asked = self._now()
        syncing, online, answering = attached or Attached()
        connected = attached and syncing + online
        address = self.node.address
        live = await self._topology.live_replicas(address, connected, LIMIT, set(answering))
        self.is_unsure = live is None
        if live is None:
            self._fewer = None
            return
        # A replica that was not needed a moment ago, and has not connected since, is joining. It
        # has not been cut off, so it is still not needed.
        awaited = live - syncing
        if attached and self._fewer and asked < self._fewer[1] + COUNT_LASTS:
            awaited = min(awaited, self._fewer[0])
        needed = max(len(answering), awaited, min(live, online))
        self._most = max(needed, online, self._topology.replica_count(address), 1)
        self._fewer = (needed, asked + COUNT_LASTS) if needed < self._most else None


class Replicas:
    def __init__(self, runtime: Runtime, topology: Topology, wanted: int | None) -> None:
        self._topology, self._wanted = topology, wanted
        self._primary = functools.lru_cache(1024)(functools.partial(_Primary, runtime, topology))

    def _frees(self, call: Call) -> bool:
        """Whether the call gives something up, which the new primary of a failover could miss."""
        return call.frees and self._topology.overlaps

    def _needs_all(self, call: Call) -> bool:
        """Whether the call waits for all live replicas, rather than for a number that was set."""
        return self._frees(call) if call.confirm is None else self._wanted is None

    def _quota(self, call: Call, needed: int) -> int:
        if self._needs_all(call):
            return min(needed, self._wanted or needed)
        return 0 if call.confirm is None else self._wanted or 0

    async def _needed(self, node: Node, deadline: Deadline, missed: bool = False) -> int:
        primary = self._primary(node)
        needed = await primary.needed(deadline, missed)
        if self._wanted is None:
            for connection in node.connections():
                connection.expect(needed, primary.answering >= needed)
        return needed

    async def prepare(self, node: Node, calls: Sequence[Call], deadline: Deadline) -> list[Request]:
        """Says how many replicas each call is to wait for. Returns what to send after them."""
        counted = any(map(self._needs_all, calls))
        needed = await self._needed(node, deadline) if counted else 0
        for call in calls:
            call.replicas, call.acks = self._quota(call, needed), 0
        return self._primary(node).recount() if counted else []

    async def judge(
        self, node: Node, calls: Sequence[Call], questions: list[Request], deadline: Deadline
    ) -> None:
        """Fails the calls that too few replicas have acknowledged, by the count as it is now."""
        for question in questions:
            self._primary(node).counted(question)
        calls = [call for call in calls if self._has_to_be_confirmed(call)]
        needed = 0
        if counted := [c for c in calls if self._needs_all(c) and isinstance(c.acks, int)]:
            missed = any(call.acks < call.replicas for call in counted)
            needed = await self._needed(node, deadline, missed)
        for call in calls:
            error, quota = call.acks, self._quota(call, needed)
            if not isinstance(error, Exception):
                if call.acks >= quota:
                    continue
                error = Unconfirmed(
                    f"{call.acks} of the {quota} replicas needed acknowledged the write"
                    + (_UNSURE if self._needs_all(call) and self._primary(node).is_unsure else "")
                )
            call.outcome = error
            call.unanswered += 1  # it has run, but does not count

    def _has_to_be_confirmed(self, call: Call) -> bool:
        if not isinstance(reply := call.outcome, bytes):
            return False
        return self._frees(call) or (call.confirm is not None and call.confirm in reply)
