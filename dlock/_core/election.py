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
from dlock._net.link import is_denial
from dlock._net.subscriber import Subscription
from dlock._runtime import IDLE, Caller, log, unescape

T = TypeVar("T")

PAUSE = 0.25  # between tries while Redis is unavailable
BACKLOG = 1000  # changes that are kept for a slow watcher


def _change(text: bytes) -> tuple[int, Leader | None]:
    """A number that orders it among the changes, and the leader from then on."""
    moment, token, value = text.decode().split(" ")[:3]
    return int(moment), Leader(value=unescape(value), token=int(token)) if int(token) else None


async def _look(session: Session, spec: Spec) -> tuple[int, Leader | None, float]:
    session.ledger.require_open(spec)
    reply = await session.call(spec, protocol.request(spec, "status", session.ledger.id))
    return *_change(reply.answer.partition(b" ")[2]), reply.look


async def leader(session: Session, spec: Spec) -> Leader | None:
    return (await _look(session, spec))[1]


async def _bear_with(session: Session, spec: Spec, error: UnavailableError) -> None:
    """An outage may pass. A wrong password will not."""
    if is_denial(error.__cause__):
        raise error
    log.warning("%s; trying again", error)
    await Wait(session.runtime, spec.name).park(session.now() + PAUSE)


async def run(
    session: Session, spec: Spec, caller: Caller, term: Callable[[Grant], Awaitable[T]]
) -> T | None:
    """Calls `term` as leader, again after each loss. None if the client closes first."""
    while not session.ledger.closed:
        try:
            grant = await acquire(session, spec, caller, Wait(session.runtime, spec.name))
        except ClientClosed:
            break
        except UnavailableError as error:
            await _bear_with(session, spec, error)
            continue
        assert grant  # there is no timeout
        try:
            result = await term(grant)
            if grant.valid:  # otherwise it has returned because of the loss
                return result
        except LockLostError:
            if grant.valid:
                raise  # it is about some other lock
        finally:
            try:
                await Release(session, spec, caller).begin().send()
            except DlockError as error:
                log.debug("could not resign: %s", error)
    return None


class Watch:
    """Follows the broadcasts, and looks for itself whenever one may be missing or overdue."""

    def __init__(self, session: Session, spec: Spec) -> None:
        self._session, self._spec = session, spec
        self._parker = session.runtime.parker()
        self._subscription: Subscription | None = None
        self._changes: deque[tuple[int, Leader | None]] = deque(maxlen=BACKLOG)
        self._moment = 0
        self._look_at = 0.0
        self.leader: Leader | None = None

    def recheck(self) -> None:
        self._look_at = 0.0
        self._parker.unpark()

    def _deliver(self, message: bytes) -> None:
        """The first watcher's, so it serves all who share the subscription."""
        try:
            change = _change(message)
        except ValueError:
            return
        subscription = self._session.subscriber.subscriptions[self._channel()]
        for watch in subscription.followers:
            assert isinstance(watch, Watch)
            watch._changes.append(change)
            watch.recheck()  # to learn when the new leader's lease ends

    def _channel(self) -> bytes:
        return b"%b:%b" % (self._spec.key, self._session.link.bus)

    async def advance(self) -> bool:
        """Waits until `leader` has changed, or is first known. False once the client is closed."""
        session = self._session
        while not session.ledger.closed:
            if self._changes:
                moment, leader = self._changes.popleft()
                if moment > self._moment:
                    news = not self._moment or leader != self.leader
                    self._moment, self.leader = moment, leader
                    if news:
                        return True
            elif session.now() >= self._look_at:
                await self._look()
            else:
                await self._parker.park(self._look_at)
        return False

    async def _look(self) -> None:
        session, spec, subscription = self._session, self._spec, self._subscription
        self._look_at = math.inf
        try:
            if subscription and is_denial(subscription.error):
                raise session.unavailable(spec, subscription.error or "") from subscription.error
            listening = bool(subscription and subscription.ready)
            moment, leader, look = await _look(session, spec)
        except ClientClosed:
            return
        except UnavailableError as error:
            if not self._moment:
                raise
            self._look_at = 0.0
            await _bear_with(session, spec, error)
            return
        if not subscription:
            # The first answer waits for the subscription, so that no change after it is missed.
            with session.ledger.mutex:
                follow = session.subscriber.follow
                self._subscription = follow(
                    self._channel(), self, self._deliver, min(spec.lease, IDLE)
                )
            self._look_at = 0.0 if self._subscription.ready else session.now() + 1.0
            return
        if not self._moment:
            self._changes.appendleft((moment, leader))
        else:  # after all that was announced, even if the server's clock has gone back
            self._changes.append((max(moment, self._moment + 1), leader))
        look = look if leader else math.inf
        self._look_at = min(self._look_at, session.now() + (look if listening else min(look, 1.0)))

    def close(self) -> None:
        if self._subscription:
            with self._session.ledger.mutex:
                self._subscription.unfollow(self, self._session.now())
