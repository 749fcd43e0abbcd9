"""Leading, and watching who leads."""

from __future__ import annotations

import contextlib
import math
import re
from collections import deque
from collections.abc import Awaitable, Callable
from typing import Any

from dlock import _checks
from dlock._checks import Duration
from dlock._errors import ClientClosed, DlockError, Interrupted, LockLostError, UnavailableError
from dlock._info import Leader
from dlock._protocol.options import Arguments, Defaults, Options
from dlock._protocol.text import escape, unescape
from dlock._runtime.base import IDLE, T, log
from dlock._session.grant import Grant
from dlock._session.release import Release
from dlock._session.session import Session
from dlock._session.wait import Interrupt, Wait
from dlock._transport.errors import is_denial
from dlock._transport.subscriber import Subscription

PAUSE = 0.25  # seconds between tries while Redis is unavailable
POLL = 1.0  # seconds between questions while broadcasts do not arrive
BACKLOG = 1000  # changes that are kept for a slow watcher

# Anyone can publish on a channel, so a broadcast is matched against this before it is parsed.
_BROADCAST = re.compile(rb"\d{1,19} [ -~]*")

Acquire = Callable[[Wait], Awaitable[Grant | None]]  # of the election's lock, for the candidate


def options(
    defaults: Defaults, name: str, value: str, lease: Duration | None, max_hold: Duration | None
) -> Options:
    """The client's `max_hold` does not apply: a healthy leader may lead for months."""
    given = Arguments(lease=lease, max_hold=math.inf if max_hold is None else max_hold)
    fields = b',"value":"%b"' % escape(_checks.text(value, "value", least=0)).encode()
    return defaults.options(name, "election", given, fields=fields)


def summary(state: dict[str, Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    led = any(entry["role"] == "hold" for entry in entries)
    return {"value": unescape(state["value"])} if led else {}


def _parse(text: bytes) -> Leader | None:
    token, value = text.decode().split(" ")[:2]
    return Leader(value=unescape(value), token=int(token)) if int(token) else None


async def _ask(
    session: Session, election: Options, wait: Wait | None, **fields: object
) -> tuple[Leader | None, float]:
    """The leader, and the seconds until its lease may end."""
    reply = await session.status(election, "status", wait, **fields)
    return _parse(reply.answer.partition(b" ")[2]), reply.expiry


async def leader(session: Session, election: Options, timeout: float) -> Leader | None:
    """Waits up to `timeout` for there to be one."""
    wait = Wait(session.runtime, election.name, timeout) if timeout else None
    found = (await _ask(session, election, wait))[0]
    if found or not wait:
        return found
    with contextlib.closing(Watch(session, election, wait)) as watch:
        while await watch.advance():
            if watch.leader:
                return watch.leader
    # Silence proves nothing: Redis may be down, or the client closed.
    return (await _ask(session, election, wait))[0]


class Outage:
    """Paces the tries, and the warnings, while Redis is unavailable."""

    _warned = -math.inf

    async def pause_after(self, session: Session, error: UnavailableError) -> None:
        """Raises the error if the credentials are at fault, since that will not pass."""
        if is_denial(error.__cause__):
            raise error
        if session.now() > self._warned + 30:
            self._warned = session.now()
            log.warning("%s; trying again", error)
        await session.runtime.parker().park(session.now() + PAUSE)


async def win(
    session: Session, election: Options, acquire: Acquire, interrupt: Interrupt | None = None
) -> Grant | None:
    """Waits to lead, through any outage. None if the client is closed or interrupted first."""
    outage = Outage()
    with contextlib.suppress(ClientClosed, Interrupted):
        while not session.closed:
            try:
                return await acquire(Wait(session.runtime, election.name, interrupt=interrupt))
            except UnavailableError as error:
                await outage.pause_after(session, error)
    return None


async def resign(grant: Grant) -> None:
    with contextlib.suppress(DlockError):  # a loss has been reported already
        await Release([(grant, 1)], work_is_done=True).begin().send()


async def run(
    session: Session, election: Options, acquire: Acquire, term: Callable[[Grant], Awaitable[T]]
) -> T | None:
    """Calls `term` as leader, again after each loss. None if the client is closed first."""
    while grant := await win(session, election, acquire):
        try:
            result = await term(grant)
            if grant.valid:  # otherwise `term` has returned because of the loss
                return result
        except (LockLostError, ExceptionGroup) as error:
            others = isinstance(error, ExceptionGroup) and error.split(LockLostError)[1]
            if others or grant.valid:  # with a valid grant, the error is about some other lock
                raise
        finally:
            await resign(grant)
    return None


class Watch:
    """Follows the broadcasts in which Redis announces each new leader.

    Broadcasts come in order, but a reply could overtake them. So a question to Redis says which
    leader was last heard of, and if that is out of date Redis broadcasts the present one. The reply
    itself is believed only when no broadcast can come. Questions are needed at all because a dead
    leader announces nothing.
    """

    def __init__(self, session: Session, election: Options, wait: Wait | None = None) -> None:
        self._session, self._election = session, election
        self._wait = wait or Wait(session.runtime, election.name)
        self._parker, self._outage = session.runtime.parker(), Outage()
        self._subscription: Subscription | None = None
        # Other threads touch only the inbox and this flag, which says that a broadcast may be lost.
        self._inbox: deque[Leader | None] = deque(maxlen=BACKLOG)
        self._missed = False
        self._changes: deque[Leader | None] = deque(maxlen=BACKLOG)
        self._latest: Leader | None = None
        self._heard = 0  # how many changes have been heard of
        self._asked_at: int | None = None  # `_heard` when a broadcast was last asked for
        self._ask_at = 0.0
        self.leader: Leader | None = None

    def recheck(self) -> None:
        self._missed = True
        self._parker.unpark()

    def _deliver(self, message: bytes) -> None:
        """A subscription calls only its first watcher, so this serves all of its watchers."""
        if not _BROADCAST.fullmatch(message):
            return
        leader = _parse(message)
        subscription = self._session.subscriber.subscriptions.get(self._channel())
        for watch in subscription.followers.copy() if subscription else ():
            assert isinstance(watch, Watch)
            watch._inbox.append(leader)
            watch._parker.unpark()

    def _read_inbox(self) -> None:
        if self._missed:
            self._missed, self._ask_at = False, 0.0
        while self._inbox:
            self._hear(self._inbox.popleft())

    def _hear(self, leader: Leader | None) -> None:
        if leader != self._latest or not self._heard:
            self._latest, self._heard = leader, self._heard + 1
            self._changes.append(leader)
            self._ask_at = 0.0  # to learn when the new leader's lease ends

    def _channel(self) -> bytes:
        return b"%b:%b" % (self._election.key, self._session.router.channel_suffix)

    async def advance(self) -> bool:
        """Waits until `leader` has changed, or is first known. False on a timeout or a close."""
        session = self._session
        while not session.closed:
            self._read_inbox()
            if self._changes:
                self.leader = self._changes.popleft()
                return True
            if self._wait.is_over():
                break
            if session.now() < self._ask_at:
                await self._parker.park(min(self._ask_at, self._wait.deadline))
                continue
            try:
                await (self._ask(self._subscription) if self._subscription else self._subscribe())
            except ClientClosed:
                break
            except UnavailableError as error:
                if not self._heard or self._wait.is_over():
                    raise
                self._ask_at = 0.0
                await self._outage.pause_after(session, error)
        return False

    async def _subscribe(self) -> None:
        session, election = self._session, self._election
        await _ask(session, election, self._wait)  # the channel depends on the kind of deployment
        linger = min(election.lease, IDLE)
        self._subscription = session.subscriber.follow(self._channel(), self, self._deliver, linger)
        self._ask_at = 0.0 if self._subscription.stream else session.now() + POLL

    async def _ask(self, subscription: Subscription) -> None:
        session = self._session
        if is_denial(error := subscription.error):
            raise session.unavailable(self._election, error or "") from error
        self._ask_at, heard, listening = math.inf, self._heard, subscription.stream is not None
        token = self._latest.token if self._latest else 0
        known = str(token) if heard else ""
        leader, expiry = await _ask(session, self._election, self._wait, heard=known)
        self._read_inbox()
        if heard and leader == self._latest:
            self._asked_at, after = None, expiry if leader else math.inf
        elif heard == self._heard and (not listening or self._asked_at == heard):
            self._hear(leader)
            after = 0.0
        else:
            self._asked_at, after = heard, POLL
        self._ask_at = min(self._ask_at, session.now() + (after if listening else min(after, POLL)))

    def close(self) -> None:
        if self._subscription:
            self._subscription.unfollow(self, self._session.now())
