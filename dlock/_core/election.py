"""Leading, and watching who leads."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Awaitable, Callable
from typing import TypeVar

from dlock._core import protocol
from dlock._core.acquire import acquire
from dlock._core.entry import Grant
from dlock._core.release import Release
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._core.wait import Wait
from dlock._errors import ClientClosed, DlockError, LockLostError, UnavailableError
from dlock._info import Leader
from dlock._net.errors import is_denial
from dlock._net.subscriber import Subscription
from dlock._runtime import IDLE, Caller, log, unescape

T = TypeVar("T")

PAUSE = 0.25  # between tries while Redis is unavailable
DEAF = 1.0  # between looks while broadcasts do not arrive
BACKLOG = 1000  # changes that are kept for a slow watcher


def _parse(text: bytes) -> Leader | None:
    token, value = text.decode().split(" ")[:2]
    return Leader(value=unescape(value), token=int(token)) if int(token) else None


async def _look(session: Session, spec: Spec, **fields: object) -> tuple[Leader | None, float]:
    """The leader, and the seconds until its lease may end."""
    session.ledger.require_open(spec)
    reply = await session.call(spec, protocol.request(spec, "status", session.ledger.id, **fields))
    return _parse(reply.answer.partition(b" ")[2]), reply.look


async def leader(session: Session, spec: Spec) -> Leader | None:
    return (await _look(session, spec))[0]


class _Outage:
    """An outage may pass. A wrong password will not."""

    _warned = -math.inf

    async def bear_with(self, session: Session, spec: Spec, error: UnavailableError) -> None:
        if is_denial(error.__cause__):
            raise error
        if session.now() > self._warned + 30:
            self._warned = session.now()
            log.warning("%s; trying again", error)
        await Wait(session.runtime, spec.name).park(session.now() + PAUSE)


async def run(
    session: Session, spec: Spec, caller: Caller, term: Callable[[Grant], Awaitable[T]]
) -> T | None:
    """Calls `term` as leader, again after each loss. None if the client closes first."""
    outage = _Outage()
    while not session.ledger.closed:
        try:
            grant = await acquire(session, spec, caller, Wait(session.runtime, spec.name))
        except ClientClosed:
            break
        except UnavailableError as error:
            await outage.bear_with(session, spec, error)
            continue
        assert grant  # there is no timeout
        try:
            result = await term(grant)
            if grant.valid:  # otherwise it has returned because of the loss
                return result
        except (LockLostError, ExceptionGroup) as error:
            others = isinstance(error, ExceptionGroup) and error.split(LockLostError)[1]
            if others or grant.valid:  # in which case it is about some other lock
                raise
        finally:
            try:
                await Release(session, spec, caller).begin().send()
            except DlockError as error:
                log.debug("could not resign: %s", error)
    return None


class Watch:
    """Follows the broadcasts, which come in order.

    A reply could overtake them. So a look says what was last heard, and if that is out of date
    Redis broadcasts the truth. The reply itself is believed only when no broadcast can come.
    """

    def __init__(self, session: Session, spec: Spec) -> None:
        self._session, self._spec = session, spec
        self._parker, self._outage = session.runtime.parker(), _Outage()
        self._subscription: Subscription | None = None
        self._changes: deque[Leader | None] = deque(maxlen=BACKLOG)
        self._latest: Leader | None = None
        self._heard = 0  # how many changes
        self._asked_at: int | None = None  # `_heard` when a broadcast was last asked for
        self._look_at = 0.0
        self.leader: Leader | None = None

    def recheck(self) -> None:
        self._look_at = 0.0
        self._parker.unpark()

    def _hear(self, leader: Leader | None) -> None:
        if leader != self._latest or not self._heard:
            self._latest, self._heard = leader, self._heard + 1
            self._changes.append(leader)
            self.recheck()  # to learn when the new leader's lease ends

    def _deliver(self, message: bytes) -> None:
        """The first watcher's, so it serves all who share the subscription."""
        try:
            leader = _parse(message)
        except ValueError:
            return
        for watch in self._session.subscriber.subscriptions[self._channel()].followers:
            assert isinstance(watch, Watch)
            watch._hear(leader)

    def _channel(self) -> bytes:
        return b"%b:%b" % (self._spec.key, self._session.link.bus)

    async def advance(self) -> bool:
        """Waits until `leader` has changed, or is first known. False once the client is closed."""
        session = self._session
        while not session.ledger.closed:
            if self._changes:
                self.leader = self._changes.popleft()
                return True
            if session.now() < self._look_at:
                await self._parker.park(self._look_at)
                continue
            try:
                await (self._look() if self._subscription else self._subscribe())
            except ClientClosed:
                break
            except UnavailableError as error:
                if not self._heard:
                    raise
                self._look_at = 0.0
                await self._outage.bear_with(session, self._spec, error)
        return False

    async def _subscribe(self) -> None:
        session, spec = self._session, self._spec
        await _look(session, spec)  # the channel depends on the kind of deployment
        with session.ledger.mutex:
            linger = min(spec.lease, IDLE)
            self._subscription = session.subscriber.follow(
                self._channel(), self, self._deliver, linger
            )
            self._look_at = 0.0 if self._subscription.ready else session.now() + DEAF

    async def _look(self) -> None:
        session, subscription = self._session, self._subscription
        assert subscription
        with session.ledger.mutex:
            if is_denial(error := subscription.error):
                raise session.unavailable(self._spec, error or "") from error
            self._look_at, heard, listening = math.inf, self._heard, subscription.ready
            token = self._latest.token if self._latest else 0
        leader, look = await _look(session, self._spec, heard=str(token) if heard else "")
        with session.ledger.mutex:
            if heard and leader == self._latest:
                self._asked_at, after = None, look if leader else math.inf
            elif heard == self._heard and (not listening or self._asked_at == heard):
                self._hear(leader)
                after = 0.0
            else:
                self._asked_at, after = heard, DEAF
            self._look_at = min(
                self._look_at, session.now() + (after if listening else min(after, DEAF))
            )

    def close(self) -> None:
        if self._subscription:
            with self._session.ledger.mutex:
                self._subscription.unfollow(self, self._session.now())
