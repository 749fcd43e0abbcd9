"""A client's parts in one process, and the requests that callers make for themselves."""

from __future__ import annotations

import contextlib
import math

import redis

from dlock._core import protocol
from dlock._core.entry import HELD, WAITING, Entry
from dlock._core.keeper import Keeper, Lane
from dlock._core.ledger import CLOSED, Ledger
from dlock._core.protocol import Reply
from dlock._core.spec import Spec, ms
from dlock._core.wait import GRACE, Wait
from dlock._errors import ClientClosed, DlockError, UnavailableError
from dlock._net.call import Call
from dlock._net.errors import Unconfirmed, is_transient
from dlock._net.link import Link
from dlock._net.settings import Address, Deployment, describe
from dlock._net.subscriber import Subscriber, Subscription
from dlock._runtime import IDLE, STALL, Runtime, log

PATIENCE = 60.0  # the longest that a call without a timeout bears with an outage
LAST_TRY = 0.05  # the least time that is worth another attempt


def unavailable(
    address: Address, cause: Exception | str, name: str | None = None
) -> UnavailableError:
    if isinstance(cause, Exception):
        cause = f"{type(cause).__name__}: {cause}"
    return UnavailableError(f"Redis at {describe(address)} is unavailable: {cause}", name)


class Session:
    def __init__(self, runtime: Runtime, deployment: Deployment, namespace: str) -> None:
        self.runtime, self.now = runtime, runtime.now
        self.ledger = Ledger(runtime)
        self.link = Link(runtime, self.ledger.mutex, deployment)
        self.subscriber = Subscriber(runtime, self.ledger.mutex, self.link)
        self._keeper = Keeper(self.ledger, self.link, self.listen)
        self._channel = f"{namespace}:".encode("utf-8", "surrogatepass") + self.ledger.id

    def channel(self, spec: Spec) -> bytes:
        if self.link.atlas.topology.sharded:
            return b"%b:%b" % (spec.key, self.ledger.id)
        return self._channel

    def listen(self, entry: Entry) -> Subscription:
        """Has the entry follow the channel on which it is told things."""
        with self.ledger.mutex:
            if entry.subscription is None:
                self.ledger.require_open(entry.spec)
                channel, linger = self.channel(entry.spec), min(entry.spec.lease, IDLE)
                follow = self.subscriber.follow
                entry.subscription = follow(channel, entry, self.ledger.deliver, linger)
                if entry.state is HELD and entry.opened < entry.subscription.ready_since < math.inf:
                    entry.recheck()  # it was held for a while with nobody listening
            return entry.subscription

    async def primaries(self) -> list[Address]:
        if self.ledger.closed:
            raise ClientClosed(CLOSED)
        atlas = self.link.atlas
        try:
            await atlas.refresh(2 * GRACE)
        except redis.RedisError as error:
            raise unavailable(atlas.topology.locate(b""), error) from error
        return atlas.topology.primaries()

    def give_up_at(self, spec: Spec, wait: Wait | None, start: float) -> float:
        """When a request stops being retried."""
        if wait and wait.deadline < math.inf:
            return wait.deadline + GRACE
        patience = min(spec.lease, PATIENCE) if self.link.atlas.known else 0.0
        return start + max(patience, GRACE)

    async def call(
        self, spec: Spec, call: Call, wait: Wait | None = None, give_up: float | None = None
    ) -> Reply:
        """Sends the request until it is answered. Every request is safe to send twice."""
        start, limit = self.now(), spec.first_try
        until = give_up or (wait.deadline + GRACE if wait else math.inf)
        if start < until < start + limit:
            limit = max(until - start, LAST_TRY)
        await self.link.send((call,), limit)
        outcome = protocol.read(call, spec.name)
        if type(outcome) is Reply:
            return outcome
        give_up = give_up or self.give_up_at(spec, wait, start)
        if self.now() > start + limit + STALL:
            give_up = max(give_up, self.now() + GRACE)
        return await self._retry(spec, call, wait or Wait(self.runtime, spec.name), give_up)

    async def _retry(self, spec: Spec, call: Call, wait: Wait, give_up: float) -> Reply:
        limit, pause, excuses = spec.first_try, 0.0, 3
        while not isinstance(outcome := protocol.read(call, spec.name), Reply):
            if isinstance(outcome, DlockError):
                raise outcome
            now = self.now()
            if not is_transient(outcome) or now >= give_up - LAST_TRY:
                raise self.unavailable(spec, outcome) from outcome
            log.debug("retrying a request for %r: %s", spec.name, outcome)
            await wait.park(min(now + pause, give_up - LAST_TRY))
            self.ledger.require_open(spec)
            if self.now() > call.perishes:
                raise self.unavailable(spec, outcome) from outcome
            pause = min(pause * 2 + 0.01, 0.25)
            if isinstance(outcome, redis.TimeoutError):
                limit = min(limit * 2, 4 * GRACE)
            allowed = max(min(limit, give_up - self.now()), LAST_TRY)
            await self.link.send((call,), allowed)
            if isinstance(outcome, Unconfirmed) and type(call.outcome) is redis.TimeoutError:
                call.outcome = outcome  # a last, short try can end while WAIT is still waiting
            if self.now() > now + pause + allowed + STALL and (excuses := excuses - 1) >= 0:
                give_up = max(give_up, self.now() + GRACE)
        return outcome

    async def once(self, spec: Spec, op: str, receipt: float, **fields: object) -> Reply:
        """A request of no entry's. Redis knows a resend by a receipt, for `receipt` seconds."""
        self.ledger.require_open(spec)
        call = protocol.request(spec, op, self.ledger.new_id(), receipt=ms(receipt), **fields)
        call.confirm = b""
        call.perishes = self.now() + receipt / 2
        reply = await self.call(spec, call)
        await self.finish_serving(spec, reply)
        return reply

    def unavailable(self, spec: Spec, cause: Exception | str) -> UnavailableError:
        return unavailable(self.link.atlas.topology.locate(spec.key), cause, spec.name)

    async def finish_serving(self, spec: Spec, reply: Reply) -> None:
        """Sees a long run of waiters through, since this process may be about to end."""
        with contextlib.suppress(DlockError):  # their own renewals will do it, only later
            while reply.unfinished:
                call = protocol.update(spec, self.ledger.id)
                reply = await self.call(spec, call, give_up=self.now() + GRACE)

    async def close(self, exiting: bool = False) -> None:
        ledger = self.ledger
        with ledger.mutex:
            if ledger.closed:
                return
            ledger.closed = True
            lanes: dict[Lane, None] = {}
            for entry in list(ledger.entries.values()):
                if entry.state is WAITING:
                    ledger.wake(entry)
                elif entry.state is HELD:
                    running = exiting and entry.caller.daemon and entry.caller.alive()
                    if running or entry.spec.detached:
                        continue
                    if exiting:
                        entry.grant = None  # it is too late to start a thread for `on_lost`
                    ledger.lose(entry, CLOSED)
                ledger.leave(entry)
                lane = self._keeper.lane(entry.spec)
                lane.add(entry.spec, entry)
                lanes[lane] = None
            for look in ledger.looks.naps.values():
                lane = self._keeper.lane(look.spec)
                lane.add(look.spec)
                lanes[lane] = None
            self._keeper.retire()
            self.link.atlas.retire()
        try:
            for lane in lanes:
                await lane.flush(self.now() + GRACE)
        finally:
            with ledger.mutex:
                self.subscriber.close()
            await self.link.atlas.close()
