"""The requests that callers make for themselves, each sent again until it is answered."""

from __future__ import annotations

import contextlib
import itertools
import math
from collections.abc import Sequence

import redis

from dlock._errors import ClientClosed, ConflictError, DlockError, UnavailableError
from dlock._protocol import calls, replies
from dlock._protocol.options import Options
from dlock._protocol.replies import Reply
from dlock._protocol.text import ms, new_id
from dlock._runtime.base import STALL, Runtime, log, new_mutex
from dlock._runtime.deadline import NEVER, Deadline
from dlock._session.wait import ANSWER_TIME, Wait
from dlock._state.entry import Loss
from dlock._transport.errors import TooSoon, is_transient
from dlock._transport.request import UNSENT, Call
from dlock._transport.router import Router
from dlock._transport.settings import Address, describe

LONGEST_OUTAGE = 60.0  # seconds for which a call without a timeout goes on retrying, at most
LAST_TRY = 0.05  # the least time that is worth another attempt


class StillTooSoon(DlockError):
    """The caller's timeout has passed within `restart_grace`."""


def unavailable(
    address: Address, cause: Exception | str, name: str | None = None
) -> UnavailableError:
    if isinstance(cause, Exception):
        cause = f"{type(cause).__name__}: {cause}"
    return UnavailableError(f"Redis at {describe(address)} is unavailable: {cause}", name)


class Requester:
    """The part of a session that knows no entries."""

    def __init__(self, runtime: Runtime, router: Router) -> None:
        self.runtime, self.now, self.router = runtime, runtime.now, router
        self.id = new_id()  # the ids of its entries start with this, and its channel ends with it
        self.closed = False
        self.failing: set[Address] = set()  # the servers whose last request failed
        self._numbers = itertools.count(1)
        self._idle_senders: list[bytes] = []  # see `numbered`
        self._senders_lock = new_mutex()

    def new_id(self) -> bytes:
        return b"%b.%d" % (self.id, next(self._numbers))

    def new_serial(self) -> int:
        return next(self._numbers)

    def require_open(self, options: Options) -> None:
        if self.closed:
            raise ClientClosed(Loss.CLOSED.value, options.name)

    def note_outcome(self, options: Options, failed: bool) -> None:
        if failed:
            self.failing.add(self.router.locate(options.key))
        elif self.failing:
            self.failing.discard(self.router.locate(options.key))

    def last_try_at(self, options: Options, wait: Wait | None, start: float) -> float:
        """When a request stops being retried."""
        if wait and wait.deadline < math.inf:
            return wait.deadline + ANSWER_TIME
        outage = min(options.lease, LONGEST_OUTAGE) if self.router.discovery.known else 0.0
        return start + max(outage, ANSWER_TIME)

    async def pipeline(self, options: Options, batch: Sequence[Call], wait: Wait | None) -> None:
        """Makes the first attempt for many calls at once. Give each to `call` afterwards."""
        await self.router.send(
            batch, self._patience(options, wait), wait.first_try() if wait else NEVER
        )

    def _patience(self, options: Options, wait: Wait | None) -> float:
        """An idle connection may have been dropped in silence, so leave time to try a new one."""
        if wait is None or wait.deadline > self.now() + ANSWER_TIME:
            return options.patience
        return min(options.patience, max(ANSWER_TIME / 2, 3 * self.router.round_trip(options.key)))

    async def call(
        self,
        options: Options,
        call: Call,
        wait: Wait | None = None,
        retry_until: float | None = None,
    ) -> Reply:
        """Sends the request until it is answered. Raises a refusal, or `UnavailableError`."""
        start = self.now()
        if call.outcome is UNSENT:
            if retry_until:
                patience, deadline = self._patience(options, wait), Deadline(retry_until)
            elif wait and wait.deadline < math.inf:
                patience, deadline = self._patience(options, wait), wait.first_try()
            else:
                patience, deadline = options.patience, NEVER
            await self.router.send((call,), patience, deadline)
        outcome = replies.read(call, options.name)
        if type(outcome) is Reply:
            if self.failing:
                self.note_outcome(options, failed=False)
            return outcome
        retry_until = retry_until or self.last_try_at(options, wait, start)
        if self.now() > start + ANSWER_TIME + STALL and not isinstance(outcome, redis.TimeoutError):
            # This process was held up, and not Redis, so Redis gets its time to answer afresh.
            retry_until = max(retry_until, self.now() + ANSWER_TIME)
        wait = wait or Wait(self.runtime, options.name)
        return await self._retry(options, call, wait, retry_until)

    async def _retry(self, options: Options, call: Call, wait: Wait, retry_until: float) -> Reply:
        patience, pause = options.patience, 0.0
        while not isinstance(outcome := replies.read(call, options.name), Reply):
            if isinstance(outcome, DlockError):
                raise outcome
            now = self.now()
            self.note_outcome(options, failed=not isinstance(outcome, TooSoon))
            if isinstance(outcome, TooSoon):
                await self._wait_out_restart_grace(options, wait, outcome.until)
                retry_until = self.last_try_at(options, wait, self.now())
                await self.router.send((call,), patience, Deadline(retry_until, LAST_TRY))
                continue
            if not is_transient(outcome) or now >= retry_until - LAST_TRY:
                raise self.unavailable(options, outcome) from outcome
            log.debug("retrying a request for %r: %s", options.name, outcome)
            if pause:
                await wait.park(min(now + pause, retry_until - LAST_TRY))
            wait.check()
            self.require_open(options)
            call.met_outage = True
            if call.unanswered:
                calls.mark_resent(call)
            pause = min(pause * 2 + 0.01, 0.25)
            if isinstance(outcome, redis.TimeoutError):
                patience = min(patience * 2, 4 * ANSWER_TIME)
            await self.router.send((call,), patience, Deadline(retry_until, LAST_TRY))
            last = self.now() >= retry_until - LAST_TRY
            if isinstance(call.outcome, redis.TimeoutError) and last:
                call.outcome = outcome  # a last try that was cut short says less about the cause
        self.note_outcome(options, failed=False)
        return outcome

    async def _wait_out_restart_grace(self, options: Options, wait: Wait, until: float) -> None:
        """A little at a time, since the client may be closed, or the name move to another node."""
        wait.note_restart_grace(until)
        if wait.is_over() and wait.timeout_after_restart is None:
            raise StillTooSoon("its server has just started", options.name)
        await wait.park(min(until, wait.deadline, self.now() + 0.25))
        self.require_open(options)

    def unavailable(self, options: Options, cause: Exception | str) -> UnavailableError:
        return unavailable(self.router.locate(options.key), cause, options.name)

    async def once(self, options: Options, op: str, receipt: float, **fields: object) -> Reply:
        """A request that has no entry. Redis knows a resend by a receipt, for `receipt` seconds."""
        self.require_open(options)
        call = calls.request(options, op, self.new_id(), receipt=ms(receipt), **fields)
        call.confirm, call.remembered = b"", receipt
        reply = await self.call(options, call)
        await self.finish_serving(options, reply)
        return reply

    async def numbered(
        self, options: Options, op: str, args: tuple[bytes, ...] = (), /, **fields: object
    ) -> Reply:
        """As `once`, for requests that are too frequent to leave a receipt each.

        Such a request borrows a sender's id, under which no other is in flight, and has a serial
        number. So Redis needs only the receipt of each sender's last request.
        """
        receipt = 1.5 * min(max(options.lease, 2 * ANSWER_TIME), LONGEST_OUTAGE)
        self.require_open(options)
        with self._senders_lock:
            sender = self._idle_senders.pop() if self._idle_senders else self.new_id()
        fields |= {"serial": self.new_serial(), "receipt": ms(receipt)}
        call = calls.request(options, op, sender, **fields)
        call.confirm, call.remembered = b"", receipt
        if args:
            call.attach(args)
        try:
            reply = await self.call(options, call)
        except ConflictError as error:
            if call.unanswered:  # an earlier copy may have run, before the name changed its kind
                raise self.unavailable(options, "its reply was lost") from error
            raise
        finally:
            self._idle_senders.append(sender)
        await self.finish_serving(options, reply)
        return reply

    async def status(
        self, options: Options, op: str = "status", wait: Wait | None = None, /, **fields: object
    ) -> Reply:
        """A question. The answer to "status" is a queue's length, and the policy's own figures."""
        return await self.ask(options, calls.request(options, op, self.id, **fields), wait)

    async def ask(self, options: Options, question: Call, wait: Wait | None = None) -> Reply:
        """Unless it is part of a `wait`, a question gives up like a non-blocking call."""
        self.require_open(options)
        return await self.call(options, question, wait or Wait(self.runtime, options.name, 0.0))

    async def figures(self, options: Options, **fields: object) -> list[int]:
        return [int(word) for word in (await self.status(options, **fields)).answer.split()]

    async def finish_serving(self, options: Options, reply: Reply) -> None:
        """A script serves only so many waiters. Call again for the rest, before this process ends.

        If that fails, the waiters' own renewals do the same, only later.
        """
        with contextlib.suppress(DlockError):
            while reply.unfinished:
                call = calls.update(options, self.id)
                reply = await self.call(options, call, retry_until=self.now() + ANSWER_TIME)

    async def primaries(self) -> list[Address]:
        if self.closed:
            raise ClientClosed(Loss.CLOSED.value)
        discovery = self.router.discovery
        if error := await discovery.refresh(Deadline(self.now() + 2 * ANSWER_TIME, ANSWER_TIME)):
            raise unavailable(self.router.locate(b""), error) from error
        return discovery.topology.primaries()
