"""A client's subscriptions: one connection per node, whatever the number of locks and waiters."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, Protocol

import redis
from redis.crc import key_slot

from dlock._net.errors import is_transient
from dlock._net.link import Link
from dlock._net.resp import message_of, pack
from dlock._net.settings import Address
from dlock._runtime import Feed, Mutex, Runtime, log
from dlock._worker import Worker

QUIET = 3.0  # seconds of silence before a PING
LIMIT = 2.0  # seconds that Redis has to answer
POLL = 0.1  # seconds between rechecks of a key whose slot is migrating


class Follower(Protocol):
    def recheck(self) -> None:
        """The subscription has become ready, or failed. Messages may have been lost."""


class Subscription:
    def __init__(self, channel: bytes, deliver: Callable[[bytes], None], linger: float) -> None:
        self.channel, self.deliver, self.linger = channel, deliver, linger
        self.followers: dict[Follower, None] = {}
        self.feed: Feed | None = None  # on which Redis has confirmed it
        self.ready_since = math.inf
        self.error: Exception | None = None  # why it is not ready
        self.unused_since = math.inf

    @property
    def ready(self) -> bool:
        return self.feed is not None

    def unfollow(self, follower: Follower, now: float) -> None:
        self.followers.pop(follower, None)
        if not self.followers:
            self.unused_since = now

    def recheck(self) -> None:
        for follower in list(self.followers):
            follower.recheck()


class Subscriber:
    """Methods that are not coroutines are called with the mutex held."""

    def __init__(self, runtime: Runtime, mutex: Mutex, link: Link) -> None:
        self.runtime, self.mutex, self.link = runtime, mutex, link
        self.subscriptions: dict[bytes, Subscription] = {}
        self.closed = False
        self._listeners: dict[Address, _Listener] = {}
        self._migrating: set[bytes] = set()
        self._poll_at = math.inf
        self._poller = Worker(runtime, mutex, "dlock-migration", self._poll)
        link.atlas.on_change, link.atlas.on_migration = self.relocate, self._note_migration

    def is_ready(self, channel: bytes) -> bool:
        subscription = self.subscriptions.get(channel)
        return subscription is not None and subscription.feed is not None

    def follow(
        self, channel: bytes, follower: Follower, deliver: Callable[[bytes], None], linger: float
    ) -> Subscription:
        subscription = self.subscriptions.get(channel)
        if subscription is None:
            subscription = Subscription(channel, deliver, linger)
            self.place(subscription)
            self.subscriptions[channel] = subscription
        subscription.followers[follower] = None
        subscription.unused_since = math.inf
        return subscription

    def place(self, subscription: Subscription) -> None:
        address = self.link.atlas.topology.locate(subscription.channel)
        if address not in self._listeners:
            self._listeners[address] = _Listener(self, address)
        self._listeners[address].add(subscription)

    def relocate(self) -> None:
        """Moves the subscriptions whose channels another node now serves."""
        for listener in list(self._listeners.values()):
            for subscription in listener.give_up_strays():
                self.place(subscription)

    def _note_migration(self, key: bytes) -> None:
        """The key has moved and its slot has not, so its messages reach nobody.

        Its followers ask instead. Each time they are redirected again, that books the next poll.
        """
        if self.subscriptions and not self.closed:
            self._migrating.add(key)
            if self._poll_at == math.inf:
                self._poll_at = self.runtime.now() + POLL
                self._poller.wake()

    async def _poll(self) -> float:
        with self.mutex:
            if self.runtime.now() >= self._poll_at:
                keys, self._migrating, self._poll_at = self._migrating, set(), math.inf
                for channel, subscription in list(self.subscriptions.items()):
                    if channel.rpartition(b":")[0] in keys:
                        subscription.recheck()
            return self._poll_at

    def close(self) -> None:
        self.closed = True
        self._poller.retire()
        for listener in self._listeners.values():
            listener.retire()
        for subscription in self.subscriptions.values():
            subscription.recheck()


class _Listener:
    """The only user of one node's subscribing connection."""

    def __init__(self, hub: Subscriber, address: Address) -> None:
        self._hub, self._address = hub, address
        self._worker = Worker(hub.runtime, hub.mutex, "dlock-subscriber", self._step)
        self._mine: dict[bytes, Subscription] = {}
        self._unsent: list[bytes] = []
        self._wire: Feed | None = None
        self._pause = 0.0
        self._tidy_at = 0.0

    def add(self, subscription: Subscription) -> None:
        self._mine[subscription.channel] = subscription
        self._unsent.append(subscription.channel)
        self._worker.wake()
        if self._wire:
            self._wire.poke()

    def give_up_strays(self) -> list[Subscription]:
        locate = self._hub.link.atlas.topology.locate
        strays = [one for channel, one in self._mine.items() if locate(channel) != self._address]
        for subscription in strays:
            subscription.feed = None
            del self._mine[subscription.channel]
        if strays and self._wire:
            self._wire.poke()
        return strays

    def retire(self) -> None:
        self._worker.retire()
        if self._wire:
            self._wire.poke()

    async def _step(self) -> float:
        hub = self._hub
        with hub.mutex:
            self._drop_unused()
            if not self._mine:
                return math.inf
            self._unsent = list(self._mine)
        wire, error = None, None
        try:
            plain = await hub.link.atlas.pool(self._address).connect(LIMIT)
            self._wire = wire = plain.as_feed()
            await self._listen(wire)
        except redis.RedisError as failure:
            error = failure
            log.debug("the subscriber at %s:%s failed: %s", *self._address, error)
            hub.link.atlas.doubt(self._address)
        finally:
            with hub.mutex:
                self._wire = None
                for subscription in list(self._mine.values()):
                    subscription.feed, subscription.error = None, error
                    if error and not is_transient(error):
                        subscription.recheck()
            if wire:
                await wire.close()
        pause, self._pause = self._pause, min(self._pause * 2 + 0.01, 0.25)
        return hub.runtime.now() + pause

    async def _listen(self, wire: Feed) -> None:
        now = self._hub.runtime.now
        heard, asked = now(), math.inf
        while self._mine:
            commands = self._changes()
            if asked == math.inf and now() >= heard + QUIET:
                commands.append(pack("PING"))
            if commands:
                await wire.exchange(b"".join(commands), 0, LIMIT)
                asked = min(asked, now())
            until = min(heard + QUIET if asked == math.inf else asked + LIMIT, self._tidy_at)
            while self._mine and (reply := await wire.receive(until)) is not None:
                heard, asked = now(), math.inf
                self._handle(reply)
            if now() >= asked + LIMIT:
                raise redis.TimeoutError("Timeout waiting for the subscriber's reply")

    def _changes(self) -> list[bytes]:
        prefix = "S" if self._hub.link.atlas.topology.sharded else ""
        with self._hub.mutex:
            unused = self._drop_unused()
            wanted, self._unsent = self._unsent, []
        commands = [pack(prefix + "UNSUBSCRIBE", channel) for channel in unused]
        return commands + [pack(prefix + "SUBSCRIBE", c) for c in wanted if c in self._mine]

    def _handle(self, reply: Any) -> None:
        if isinstance(reply, redis.exceptions.MovedError):
            self._hub.link.redirect(self._address, reply)
            slot = int(str(reply).partition(" ")[0])
            if any(key_slot(channel) == slot for channel in list(self._mine)):
                raise reply  # a stale map has sent it back here, and nothing else would ask again
        elif isinstance(reply, Exception):
            raise reply
        if not isinstance(reply, list):
            return
        with self._hub.mutex:
            event, subscription = reply[0], self._mine.get(reply[1])
            if subscription is None:
                return
            if (text := message_of(reply)) is not None:
                subscription.deliver(text)
            elif event in (b"subscribe", b"ssubscribe"):
                self._pause = 0.0
                subscription.feed, subscription.error = self._wire, None
                subscription.ready_since = self._hub.runtime.now()
                subscription.recheck()
            elif event in (b"unsubscribe", b"sunsubscribe"):
                subscription.feed = None
                self._hub.place(self._mine.pop(subscription.channel))

    def _drop_unused(self) -> list[bytes]:
        """A subscription lingers, so that a lock in steady use subscribes only once."""
        hub, now = self._hub, self._hub.runtime.now()
        if now < self._tidy_at and not hub.closed:
            return []
        self._tidy_at = now + 0.5
        hub.link.atlas.keep_fresh()
        unused = [
            channel
            for channel, subscription in self._mine.items()
            if hub.closed or subscription.unused_since + subscription.linger <= now
        ]
        for channel in unused:
            self._mine.pop(channel).feed = None
            hub.subscriptions.pop(channel, None)
        return unused
