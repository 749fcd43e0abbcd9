"""Connections that delay, lose and reset, and messages that also repeat and overtake each other."""

import redis

from dlock._net.resp import Reader


class Network:
    def __init__(self, world, server, trouble, lease):
        self.world, self.server, self.trouble, self.lease = world, server, trouble, lease
        self.wires = []

    def strikes(self):
        return self.world.random.random() < self.trouble

    def latency(self, longest):
        random = self.world.random
        return random.uniform(0, longest) if self.strikes() else random.uniform(0.0001, 0.002)

    async def connect(self, process):
        await process.sleep(self.latency(0.1))
        if self.strikes():
            raise redis.ConnectionError("refused")
        self.wires.append(wire := Wire(self, process))
        return wire


class Wire:
    """A `dlock._runtime.Wire`. A request that has left may arrive after its connection is gone."""

    def __init__(self, network, process):
        self._network, self._world, self.process = network, network.world, process
        self._parker, self._inbox, self._poked = process.parker(), [], False
        self._arrives = self._returns = 0.0
        self._silent = self.closed = False

    def _send(self, data):
        network, world = self._network, self._world
        reader = Reader()
        reader.feed(data)
        self._silent = self._silent or (network.strikes() and world.random.random() < 0.3)
        if not self._silent:
            # Receipts last for a lease, so a copy that is later than that counts as a new request.
            self._arrives = max(self._arrives, world.time + network.latency(network.lease * 0.45))
            world.at(self._arrives, lambda: self._arrive(reader.replies))
        if network.strikes():
            world.at(world.time + world.random.uniform(0, 0.002), self.reset)

    def _arrive(self, commands):
        network, reader = self._network, Reader()
        replies = []
        for command in commands:
            reply = network.server.execute(self, *command)
            if isinstance(reply, str):
                reader.feed(b"-%b\r\n" % reply.encode())
                reply = reader.replies.pop()
            replies.append(reply)
        if self.closed:
            network.server.hang_up(self)
        self._silent = self._silent or (network.strikes() and self._world.random.random() < 0.3)
        if not self._silent:
            self._returns = max(
                self._returns, self._world.time + network.latency(network.lease * 2)
            )
            self._world.at(self._returns, lambda: self._take(replies))

    def push(self, message):
        network, world = self._network, self._world
        copies = world.random.choice([0, 2]) if network.strikes() else 1
        for _ in range(0 if self._silent else copies):
            when = world.time + network.latency(network.lease * 4)
            world.at(when, lambda: self._take([message]))

    def _take(self, replies):
        if not self.closed:
            self._world.say(self.process.name, "gets", replies)
            self._inbox += replies
            self._parker.unpark()

    def reset(self):
        self.closed = True
        self._parker.unpark()
        self._world.at(self._world.time + 0.001, lambda: self._network.server.hang_up(self))

    async def _await(self, until):
        if self.closed:
            raise redis.ConnectionError("reset")
        await self._parker.park(until)

    async def exchange(self, data, replies, limit):
        until = self.process.now() + limit
        if self.closed:
            raise redis.ConnectionError("reset")
        self._send(data)
        while len(self._inbox) < replies:
            if self.process.now() >= until:
                raise redis.TimeoutError("silence")
            await self._await(until)
        answers, self._inbox = self._inbox[:replies], self._inbox[replies:]
        return answers

    async def receive(self, until):
        while not self._inbox:
            if self._poked or self.process.now() >= until:
                self._poked = False
                return None
            await self._await(until)
        return self._inbox.pop(0)

    def poke(self):
        self._poked = True
        self._parker.unpark()

    def as_feed(self):
        return self

    def park(self, parker, until, hear):
        return parker.park(until)

    def is_broken(self):
        return self.closed

    async def close(self):
        self.reset()
