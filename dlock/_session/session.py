"""A client's parts in one process, and the requests that callers make for themselves."""

from __future__ import annotations

import contextlib
import math
import weakref
from collections.abc import Sequence

import redis

from dlock._errors import ClientClosed, ConflictError, DlockError, UnavailableError
from dlock._protocol import calls, replies
from dlock._protocol.options import Options
from dlock._protocol.replies import Reply
from dlock._protocol.text import ms
from dlock._runtime.base import IDLE, STALL, Runtime, log
from dlock._runtime.deadline import NEVER, Deadline
from dlock._session.grant import Grant
from dlock._session.owners import Owners
from dlock._session.renewer import Batch, Renewer
from dlock._session.table import CLOSED, Row, Table
from dlock._session.wait import GRACE, Wait
from dlock._state.entry import HELD, RELEASING, Entry
from dlock._transport.errors import TooSoon, is_transient
from dlock._transport.node import Dial
from dlock._transport.request import UNSENT, Call
from dlock._transport.router import Router
from dlock._transport.settings import Address, Deployment, describe
from dlock._transport.subscriber import Subscriber, Subscription

LONGEST_OUTAGE = 60.0  # that a call without a timeout bears with
LAST_TRY = 0.05  # the least time that is worth another attempt

sessions: weakref.WeakValueDictionary[bytes, Session] = weakref.WeakValueDictionary()


class StillTooSoon(DlockError):
    """The timeout has passed within `restart_grace`."""


def unavailable(
    address: Address, cause: Exception | str, name: str | None = None
) -> UnavailableError:
    if isinstance(cause, Exception):
        cause = f"{type(cause).__name__}: {cause}"
    return UnavailableError(f"Redis at {describe(address)} is unavailable: {cause}", name)


class Session:
    def __init__(
        self,
        runtime: Runtime,
        dial: Dial,
        deployment: Deployment,
        namespace: str,
        grant_type: type[Grant] = Grant,
    ) -> None:
        self.runtime, self.now = runtime, runtime.now
        self.owners = Owners()
        self.table = Table(runtime, grant_type, self.numbered)
        self.router = Router(runtime, dial, deployment)
        self.subscriber = Subscriber(runtime, self.router)
        self._renewer = Renewer(self.table, self.router, self.listen)
        self._channel = f"{namespace}:".encode("utf-8", "surrogatepass") + self.table.id
        self._senders: list[bytes] = []  # ids under which no numbered request is in flight
        sessions[self.table.id] = self

    def channel(self, options: Options) -> bytes:
        if self.router.discovery.topology.sharded:
            return b"%b:%b" % (options.key, self.table.id)
        return self._channel

    def is_listening(self, options: Options) -> bool:
        subscriber = self.subscriber
        return bool(subscriber.subscriptions) and subscriber.is_ready(self.channel(options))

    def listen(self, row: Row) -> Subscription:
        """Has the entry follow the channel on which it is told things."""
        table, options = self.table, row.options
        with table.mutex:
            if row.subscription is None:
                table.require_open(options)
                channel, linger = self.channel(options), min(options.lease, IDLE)
                row.subscription = self.subscriber.follow(channel, row, table.deliver, linger)
                if row.state is HELD and row.opened < row.subscription.ready_since < math.inf:
                    row.ask_by(self.now())  # it was held for a while with nobody listening
            return row.subscription

    def last_try_at(self, options: Options, wait: Wait | None, start: float) -> float:
        """When a request stops being retried."""
        if wait and wait.deadline < math.inf:
            return wait.deadline + GRACE
        outage = min(options.lease, LONGEST_OUTAGE) if self.router.discovery.known else 0.0
        return start + max(outage, GRACE)

    async def pipeline(self, options: Options, batch: Sequence[Call], wait: Wait | None) -> None:
        """Makes the first attempt for many calls at once. Give each to `call` afterwards."""
        await self.router.send(
            batch, self._patience(options, wait), wait.first_try() if wait else NEVER
        )

    def _patience(self, options: Options, wait: Wait | None) -> float:
        """An idle connection may have been dropped in silence, so leave time to try a new one."""
        if wait is None or wait.deadline > self.now() + GRACE:
            return options.patience
        return min(options.patience, max(GRACE / 2, 3 * self.router.round_trip(options.key)))

    async def call(
        self,
        options: Options,
        call: Call,
        wait: Wait | None = None,
        retry_until: float | None = None,
        creates: Row | None = None,
    ) -> Reply:
        """Sends the request until it is answered. Raises a refusal, or `UnavailableError`.

        An entry that the request `creates` is then told how many copies may still reach Redis.
        """
        start = self.now()
        if call.outcome is UNSENT:
            deadline = Deadline(retry_until) if retry_until else wait.first_try() if wait else NEVER
            await self.router.send((call,), self._patience(options, wait), deadline)
        outcome = replies.read(call, options.name)
        if type(outcome) is Reply:
            return outcome
        retry_until = retry_until or self.last_try_at(options, wait, start)
        if self.now() > start + GRACE + STALL and not isinstance(outcome, redis.TimeoutError):
            retry_until = max(
                retry_until, self.now() + GRACE
            )  # this process was held up, not Redis
        try:
            return await self._retry(
                options, call, wait or Wait(self.runtime, options.name), retry_until
            )
        except DlockError:
            if creates:
                self.table.apply(creates, Entry.request_over, call.unanswered)
            raise

    async def _retry(self, options: Options, call: Call, wait: Wait, retry_until: float) -> Reply:
        patience, pause = options.patience, 0.0
        while not isinstance(outcome := replies.read(call, options.name), Reply):
            if isinstance(outcome, DlockError):
                raise outcome
            now = self.now()
            if isinstance(outcome, TooSoon):
                await self._sit_out(options, wait, outcome.until)
                retry_until = self.last_try_at(options, wait, self.now())
                await self.router.send((call,), patience, Deadline(retry_until, LAST_TRY))
                continue
            if not is_transient(outcome) or now >= retry_until - LAST_TRY:
                raise self.unavailable(options, outcome) from outcome
            log.debug("retrying a request for %r: %s", options.name, outcome)
            if pause:
                await wait.park(min(now + pause, retry_until - LAST_TRY))
            wait.check()
            self.table.require_open(options)
            if self.now() > call.expires:
                raise self.unavailable(options, outcome) from outcome
            pause = min(pause * 2 + 0.01, 0.25)
            if isinstance(outcome, redis.TimeoutError):
                patience = min(patience * 2, 4 * GRACE)
            await self.router.send((call,), patience, Deadline(retry_until, LAST_TRY))
            last = self.now() >= retry_until - LAST_TRY
            if isinstance(call.outcome, redis.TimeoutError) and last:
                call.outcome = outcome  # a last try that was cut short says less about the cause
        return outcome

    async def _sit_out(self, options: Options, wait: Wait, until: float) -> None:
        """A little at a time, since the client may be closed, or the name move to another node."""
        if wait.is_over():
            raise StillTooSoon("its server has just started", options.name)
        await wait.park(min(until, wait.deadline, self.now() + 0.25))
        self.table.require_open(options)

    def unavailable(self, options: Options, cause: Exception | str) -> UnavailableError:
        return unavailable(self.router.locate(options.key), cause, options.name)

    async def once(self, options: Options, op: str, receipt: float, **fields: object) -> Reply:
        """A request of no entry's. Redis knows a resend by a receipt, for `receipt` seconds."""
        self.table.require_open(options)
        call = calls.request(options, op, self.table.new_id(), receipt=ms(receipt), **fields)
        call.confirm = b""
        call.expires = self.now() + receipt / 2
        reply = await self.call(options, call)
        await self.finish_serving(options, reply)
        return reply

    async def numbered(
        self, options: Options, op: str, args: tuple[bytes, ...] = (), /, **fields: object
    ) -> Reply:
        """As `once`, for requests that come in streams: each replaces its sender's last receipt."""
        table, receipt = self.table, 1.5 * min(max(options.lease, 2 * GRACE), LONGEST_OUTAGE)
        with table.mutex:
            table.require_open(options)
            sender = self._senders.pop() if self._senders else table.new_id()
        fields |= {"serial": table.new_serial(), "receipt": ms(receipt)}
        call = calls.request(options, op, sender, **fields)
        call.args, call.confirm, call.expires = args, b"", self.now() + receipt / 2
        try:
            reply = await self.call(options, call)
        except ConflictError as error:
            if call.unanswered:  # an earlier copy may have run, before the name changed its kind
                raise self.unavailable(options, "its reply was lost") from error
            raise
        finally:
            self._senders.append(sender)
        await self.finish_serving(options, reply)
        return reply

    async def status(
        self, options: Options, op: str = "status", wait: Wait | None = None, /, **fields: object
    ) -> Reply:
        """Its answer is the length of the queue or of a `list`, and the policy's own figures."""
        self.table.require_open(options)
        return await self.call(options, calls.request(options, op, self.table.id, **fields), wait)

    async def figures(self, options: Options, **fields: object) -> list[int]:
        return [int(word) for word in (await self.status(options, **fields)).answer.split()]

    async def finish_serving(self, options: Options, reply: Reply) -> None:
        """Sees a long run of waiters through, since this process may be about to end."""
        with contextlib.suppress(DlockError):  # their own renewals will do it, only later
            while reply.unfinished:
                call = calls.update(options, self.table.id)
                reply = await self.call(options, call, retry_until=self.now() + GRACE)

    async def primaries(self) -> list[Address]:
        if self.table.closed:
            raise ClientClosed(CLOSED)
        discovery = self.router.discovery
        if error := await discovery.refresh(Deadline(self.now() + 2 * GRACE, GRACE)):
            raise unavailable(self.router.locate(b""), error) from error
        return discovery.topology.primaries()

    async def close(self, exiting: bool = False) -> None:
        """Gives up every entry, but for holds that are meant to outlive this call."""
        table = self.table
        with table.mutex:
            if table.closed:
                return
            table.closed = self.router.discovery.closed = True
            batches: dict[Batch, None] = {}
            for row in list(table.rows.values()):
                if row.state is HELD:
                    running = exiting and row.caller.daemon and row.caller.alive()
                    if running or row.options.detached:
                        continue
                if row.grant:  # a hold, or a wait on a condition that is to get one back
                    if exiting:
                        row.grant = None  # it is too late to start a thread for `on_lost`
                    row.lose(CLOSED)
                row.give_up(self.now())
                table.settle(row)
                if row.state is RELEASING:
                    batches[batch := self._renewer.batch(row.options)] = None
                    batch.add(row.options, row)
            for check in table.checks.naps.values():
                batches[batch := self._renewer.batch(check.options)] = None
                batch.add(check.options)
            self._renewer.retire()
        try:
            for batch in batches:
                await batch.flush()
        finally:
            self.subscriber.close()
            self.router.close()
