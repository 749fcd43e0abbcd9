"""A client's parts in one process, and in asyncio on one event loop."""

from __future__ import annotations

import math

from dlock._protocol.options import Options
from dlock._runtime.base import IDLE, Runtime
from dlock._session.grant import Grant
from dlock._session.release import await_export
from dlock._session.renewer import Renewer
from dlock._session.requests import Requester
from dlock._session.table import SessionEntry, Table
from dlock._state.entry import HELD, LEAVING, Loss
from dlock._transport.node import Dial
from dlock._transport.router import Router
from dlock._transport.settings import Deployment
from dlock._transport.subscriber import Subscriber, Subscription


class Session(Requester):
    def __init__(
        self,
        runtime: Runtime,
        dial: Dial,
        deployment: Deployment,
        namespace: str,
        grant_type: type[Grant] = Grant,
    ) -> None:
        super().__init__(runtime, Router(runtime, dial, deployment))
        self.table = Table(self, grant_type)
        self.subscriber = Subscriber(runtime, self.router)
        self._renewer = Renewer(self.table, self.listen)
        self._channel = f"{namespace}:".encode("utf-8", "surrogatepass") + self.id

    def server_of(self, key: bytes) -> object:
        """Equal for two sessions if the key is the same lock for both."""
        return self.table.pid, self.router.locate(key), self.router.channel_suffix

    def channel(self, options: Options) -> bytes:
        """The channel on which Redis tells this session about its entries for that name."""
        if self.router.discovery.topology.sharded:
            return b"%b:%b" % (options.key, self.id)
        return self._channel

    def is_listening(self, options: Options) -> bool:
        subscriber = self.subscriber
        return bool(subscriber.subscriptions) and subscriber.is_ready(self.channel(options))

    def is_cut_off(self, options: Options) -> bool:
        """Whether the name's server has failed to answer, and not answered since. No I/O."""
        subscription = self.subscriber.subscriptions.get(self.channel(options))
        is_deaf = subscription is not None and subscription.error and not subscription.stream
        return bool(is_deaf) or self.router.locate(options.key) in self.failing

    def listen(self, entry: SessionEntry) -> Subscription:
        """Subscribes to the entry's channel for as long as the entry lasts. It does not wait."""
        table, options = self.table, entry.options
        with table.mutex:
            if entry.subscription is None:
                self.require_open(options)
                channel, linger = self.channel(options), min(options.lease, IDLE)
                entry.subscription = self.subscriber.follow(channel, entry, table.deliver, linger)
                if entry.state is HELD and entry.opened < entry.subscription.ready_since < math.inf:
                    entry.check_by(self.now())  # a message may have come while nobody listened
            return entry.subscription

    async def close(self, exiting: bool = False) -> None:
        """Takes every entry out of Redis, except for holds that are meant to outlive this call."""
        table, renewer = self.table, self._renewer
        with table.mutex:
            if self.closed:
                return
            self.closed = self.router.discovery.closed = True
            traces = [entry.trace for entry in table.entries.values() if entry.trace]
            for entry in list(table.entries.values()):
                outlives = entry.options.detached or (exiting and entry.holder.is_daemon())
                if entry.state is HELD and outlives:
                    continue
                if entry.grant:  # a hold, or a wait on a condition that is to get one back
                    # At exit it is too late to start a thread for `on_lost`.
                    entry.loss_reported |= exiting
                    entry.lose(Loss.CLOSED)
                    entry.remove(self.now())
                if not entry.loss:
                    entry.release_all(self.now())
                table.settle(entry)
                if entry.state in LEAVING:
                    renewer.queue(entry.options, entry)
            for check in table.checks.deferred.values():
                renewer.queue(check.options)
            renewer.retire()
        try:
            await renewer.flush()
        finally:
            self.subscriber.close()
            self.router.close()
        await await_export(self, traces)
