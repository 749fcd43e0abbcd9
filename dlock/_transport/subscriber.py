"""A client's subscriptions: one connection per node, whatever the number of channels."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any, Protocol

import redis
from redis.crc import key_slot

from dlock._runtime.base import Runtime, Stream, log, new_mutex
from dlock._runtime.worker import Worker
from dlock._transport.errors import is_transient
from dlock._transport.resp import Parser, pack
from dlock._transport.router import Router
from dlock._transport.settings import Address

PING_AFTER = 3.0  # seconds of silence before a PING
LIMIT = 2.0  # seconds that Redis has to answer
SWEEP_EVERY = 0.5  # seconds between searches for unused subscriptions
POLL_EVERY = 0.1  # seconds between rechecks of a key whose slot is migrating


class Follower(Protocol):
    def recheck(self) -> None:
        """Messages may have been lost. The subscription may have become ready, or failed."""


class Subscription:
    def __init__(self, channel: bytes, deliver: Callable[[bytes], None], linger: float) -> None:
        self.channel, self.deliver, self.linger = channel, deliver, linger
        self.followers: dict[Follower, None] = {}
        self.stream: Stream | None = None  # the one on which Redis has confirmed it, if any
        self.ready_since = math.inf
        self.error: Exception | None = None  # why it is not ready
        self.last_left = math.inf  # when a follower last left

    def unfollow(self, follower: Follower, now: float) -> None:
        self.last_left = now
        self.followers.pop(follower, None)

    def recheck(self) -> None:
        for follower in self.followers.copy():
            follower.recheck()


class Subscriber:
    """Its mutex is never held while a follower is called, so followers may take their own."""

    def __init__(self, runtime: Runtime, router: Router) -> None:
        self.runtime, self.router = runtime, router
        self.lock = new_mutex()
        self.subscriptions: dict[bytes, Subscription] = {}
        self.closed = False
        self._listeners: dict[Address, _Listener] = {}
        self._migrating: set[bytes] = set()
        self._poll_at = math.inf
        self._poller = Worker(runtime, "dlock-migration", self._poll)
        router.discovery.on_change, router.on_migration = self._relocate, self._note_migration
        router.on_replaced = self._reconnect

    def is_ready(self, channel: bytes) -> bool:
        subscription = self.subscriptions.get(channel)
        return subscription is not None and subscription.stream is not None

    def follow(
        self, channel: bytes, follower: Follower, deliver: Callable[[bytes], None], linger: float
    ) -> Subscription:
        """The subscription stays for `linger` seconds after its last follower, for the next one."""
        with self.lock:
            subscription = self.subscriptions.get(channel)
            if subscription is None:
                subscription = Subscription(channel, deliver, linger)
                self.place(subscription)
                self.subscriptions[channel] = subscription
            subscription.last_left = self.runtime.now()
            subscription.followers[follower] = None
            return subscription

    def place(self, subscription: Subscription) -> None:
        address = self.router.locate(subscription.channel)
        if address not in self._listeners:
            self._listeners[address] = _Listener(self, address)
        self._listeners[address].add(subscription)

    def _relocate(self) -> None:
        """Moves the subscriptions whose channels another node now serves."""
        with self.lock:
            for listener in list(self._listeners.values()):
                for subscription in listener.remove_moved():
                    self.place(subscription)

    def _reconnect(self, address: Address) -> None:
        if listener := self._listeners.get(address):
            listener.is_stale = True
            listener.worker.parker.unpark()

    def _note_migration(self, key: bytes) -> None:
        """A key has moved to another node and its slot has not yet, so its messages reach nobody.

        Its followers are made to poll Redis instead. Each poll that is redirected again comes back
        here, and so schedules the next.
        """
        with self.lock:
            if self.subscriptions and not self.closed:
                self._migrating.add(key)
                if self._poll_at == math.inf:
                    self._poll_at = self.runtime.now() + POLL_EVERY
                    self._poller.wake()

    async def _poll(self) -> float:
        with self.lock:
            if self.runtime.now() < self._poll_at:
                return self._poll_at
            keys, self._migrating, self._poll_at = self._migrating, set(), math.inf
        for channel, subscription in self.subscriptions.copy().items():
            if channel.rpartition(b":")[0] in keys:
                subscription.recheck()
        return self._poll_at

    def close(self) -> None:
        with self.lock:
            self.closed = True
            subscriptions = list(self.subscriptions.values())
            self._poller.retire()
            for listener in self._listeners.values():
                listener.worker.retire()
        for subscription in subscriptions:
            subscription.recheck()


class _Listener:
    """Keeps one node's subscriptions alive, on one connection after another."""

    def __init__(self, subscriber: Subscriber, address: Address) -> None:
        self._subscriber, self._router, self._address = subscriber, subscriber.router, address
        self._now = subscriber.runtime.now
        self.worker = Worker(subscriber.runtime, "dlock-subscriber", self._step)
        self._subscriptions: dict[bytes, Subscription] = {}
        self._unsent: list[bytes] = []
        self._backoff = 0.0
        self._sweep_at = 0.0
        self.is_stale = False  # its connection may go to a server that has been replaced

    def add(self, subscription: Subscription) -> None:
        self._subscriptions[subscription.channel] = subscription
        self._unsent.append(subscription.channel)
        self.worker.wake()

    def remove_moved(self) -> list[Subscription]:
        locate = self._router.locate
        moved = [
            one for channel, one in self._subscriptions.items() if locate(channel) != self._address
        ]
        for subscription in moved:
            subscription.stream = None
            del self._subscriptions[subscription.channel]
        return moved

    async def _step(self) -> float:
        with self._subscriber.lock:
            self._drop_unused()
            if not self._subscriptions:
                return math.inf
            self._unsent = list(self._subscriptions)
        connection, error, self.is_stale = None, None, False
        try:
            stream = await self._router.nodes.get(self._address).open_stream(LIMIT)
            connection = _Connection(stream, self._handle, self.worker.parker.unpark, self._now)
            await self._listen(connection)
        except redis.RedisError as failure:
            error = failure
            log.debug("the subscriber at %s:%s failed: %s", *self._address, error)
            self._router.discovery.suspect(self._address)
        finally:
            if connection:
                connection.close()
            self._mark_disconnected(error)
        pause, self._backoff = self._backoff, min(self._backoff * 2 + 0.01, 0.25)
        return self._now() + pause

    def _mark_disconnected(self, error: Exception | None) -> None:
        with self._subscriber.lock:
            subscriptions = list(self._subscriptions.values())
            for subscription in subscriptions:
                subscription.stream, subscription.error = None, error
        if error and not is_transient(error):
            for subscription in subscriptions:
                subscription.recheck()

    async def _listen(self, connection: _Connection) -> None:
        while not self.is_stale:
            commands = self._changes()
            if not self._subscriptions:
                return
            until = min(connection.keep_alive(commands), self._sweep_at)
            await connection.stream.listen(self.worker.parker, until)

    def _changes(self) -> list[bytes]:
        prefix = "S" if self._router.discovery.topology.sharded else ""
        with self._subscriber.lock:
            unused = self._drop_unused()
            wanted, self._unsent = self._unsent, []
        commands = [pack(prefix + "UNSUBSCRIBE", channel) for channel in unused]
        return commands + [
            pack(prefix + "SUBSCRIBE", c) for c in wanted if c in self._subscriptions
        ]

    def _handle(self, stream: Stream, reply: Any) -> None:
        if type(reply) is list and (subscription := self._subscriptions.get(reply[1])):
            if reply[0] in (b"message", b"smessage"):
                subscription.deliver(reply[2])
            elif self._acknowledged(stream, subscription, reply[0]):
                subscription.recheck()
        elif isinstance(reply, redis.exceptions.MovedError):
            self._router.redirect(self._address, reply)
            slot = int(str(reply).partition(" ")[0])
            if any(key_slot(channel) == slot for channel in self._subscriptions.copy()):
                raise reply  # the channel is still placed here, so reconnect to try it again
        elif isinstance(reply, Exception):
            raise reply

    def _acknowledged(self, stream: Stream, subscription: Subscription, event: bytes) -> bool:
        """Returns whether the subscription has become ready."""
        with self._subscriber.lock:
            if self._subscriptions.get(subscription.channel) is not subscription:
                return False
            if event in (b"subscribe", b"ssubscribe"):
                self._backoff = 0.0
                subscription.ready_since = self._now()
                subscription.stream, subscription.error = stream, None
                return True
            subscription.stream = None  # Redis has ended it, because its slot has moved
            self._subscriber.place(self._subscriptions.pop(subscription.channel))
            return False

    def _drop_unused(self) -> list[bytes]:
        subscriber, now = self._subscriber, self._now()
        if now < self._sweep_at and not subscriber.closed:
            return []
        self._sweep_at = now + SWEEP_EVERY
        self._router.discovery.keep_fresh()
        unused = [
            channel
            for channel, one in self._subscriptions.items()
            if subscriber.closed or (not one.followers and one.last_left + one.linger <= now)
        ]
        for channel in unused:
            self._subscriptions.pop(channel).stream = None
            subscriber.subscriptions.pop(channel, None)
        return unused


class _Connection:
    """A subscribing connection. Whichever thread reads from it handles what it has read."""

    def __init__(
        self,
        stream: Stream,
        handle: Callable[[Stream, Any], None],
        on_failure: Callable[[], None],
        now: Callable[[], float],
    ) -> None:
        self.stream, self._handle, self._on_failure, self._now = stream, handle, on_failure, now
        self.lock = new_mutex()
        self._parser = Parser()
        self._error: Exception | None = None
        self._heard, self._asked = now(), math.inf
        stream.start(self, listener=True)

    def keep_alive(self, commands: Iterable[bytes]) -> float:
        """Sends the commands, or a PING if one is due. Returns when to call again."""
        with self.lock:
            now, data = self._now(), b"".join(commands)
            if now >= self._asked + LIMIT:
                self.stream.poll()
            if self._error or now >= self._asked + LIMIT:
                raise self._error or redis.TimeoutError(
                    "Timeout waiting for the subscriber's reply"
                )
            if self._asked == math.inf and now >= self._heard + PING_AFTER:
                data += pack("PING")
            if data:
                self._asked = min(self._asked, now)
                self.stream.write(data)
            return self._heard + PING_AFTER if self._asked == math.inf else self._asked + LIMIT

    def received(self, data: bytes) -> None:
        self._heard, self._asked = self._now(), math.inf
        try:
            for reply in self._parser.feed(data):
                self._handle(self.stream, reply)
        except redis.RedisError as error:
            self._fail(error)

    def disconnected(self, reason: str) -> None:
        self._fail(redis.ConnectionError(reason))

    def alarm(self) -> None:
        """No alarm is ever set: the background job wakes by itself to call `keep_alive`."""

    def _fail(self, error: Exception) -> None:
        if not self._error:
            self._error = error
            self._on_failure()
        self.stream.close()

    def close(self) -> None:
        with self.lock:
            self._error = self._error or redis.ConnectionError("The connection was closed")
            self.stream.close()
