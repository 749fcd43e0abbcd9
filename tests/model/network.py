"""Connections that delay, lose and reset, and messages that also repeat and overtake each other."""

import math

import redis

from dlock._transport.memory import _encode
from dlock._transport.resp import Parser


class Network:
    def __init__(self, world, server, trouble, lease):
        self.world, self.server, self.trouble, self.lease = world, server, trouble, lease
        self.streams = []
        self.usual = 0.0001, 0.002  # latency
        self.loss = 0.0  # of messages alone, besides what `trouble` does

    def strikes(self):
        return self.world.random.random() < self.trouble

    def latency(self, longest, note):
        if not self.strikes():
            return self.world.random.uniform(*self.usual)
        note(late := self.world.random.uniform(0, longest))
        return late

    async def dial(self, process, kind, options, limit):
        await process.sleep(self.latency(0.1, process.faults.hold_up))
        if self.strikes():
            process.faults.hold_up()
            raise redis.ConnectionError("refused")
        self.streams.append(stream := Stream(self, process))
        return stream


class Stream:
    """A `dlock._runtime.base.Stream`. A request may arrive after its connection is gone."""

    def __init__(self, network, process):
        self._network, self._world, self.process = network, network.world, process
        self._arrives = self._returns = 0.0
        self._silent = self.closed = False
        self._inbox, self._alarm, self._receiver = b"", math.inf, None

    def start(self, receiver, listener=False):
        self._receiver = receiver

    def write(self, data, more=False):
        network, world, commands = self._network, self._world, Parser().feed(data)
        self._may_fall_silent()
        if not (self._silent or self.closed):
            delay = network.latency(network.lease * 0.45, self.process.faults.hold_up)
            if delay > network.lease * 0.3:  # a third of the late ones outlast entries and receipts
                self.process.faults.hold_up(delay := (delay - network.lease * 0.3) * 60)
            self._arrives = max(self._arrives, world.time + delay)
            world.at(self._arrives, lambda: self._arrive(commands))
        if network.strikes():
            world.at(world.time + world.random.uniform(0, 0.002), self.reset)

    def _arrive(self, commands):
        network, world = self._network, self._world
        replies = [network.server.execute(self, *command) for command in commands]
        if self.closed:
            network.server.hang_up(self)
        self._may_fall_silent()
        if not self._silent:
            delay = network.latency(network.lease * 2, self.process.faults.hold_up)
            self._returns = max(self._returns, world.time + delay)
            world.at(self._returns, lambda: self._take(replies))

    def _may_fall_silent(self):
        if self._network.strikes() and self._world.random.random() < 0.3:
            self._silent = True
            if not self.closed:
                self.process.faults.silence(self)

    def push(self, message):
        network, world = self._network, self._world
        copies = world.random.choice([0, 2]) if network.strikes() else 1
        if not copies or world.random.random() < network.loss:
            self.process.faults.miss_message()
            return
        for _ in range(0 if self._silent else copies):
            when = world.time + network.latency(network.lease * 4, self.process.faults.miss_message)
            world.at(when, lambda: self._take([message]))

    def _take(self, replies):
        """The bytes wait in the socket for as long as the process is paused."""
        if not self.closed:
            self._world.say(self.process.name, "gets", replies)
            for reply in replies:
                self._inbox += b"-%b\r\n" % reply.encode() if type(reply) is str else _encode(reply)
            self._world.at(0, self.poll, self.process)

    def poll(self):
        data, self._inbox = self._inbox, b""
        if data and self._receiver:
            self._receiver.received(data)
        if self.closed and self._receiver:
            self._receiver.disconnected("reset")

    def set_alarm(self, when):
        def ring():
            self.poll()
            if self._alarm == when and self._receiver:
                self._receiver.alarm()

        self._alarm = when
        if when < math.inf:
            self._world.at(self.process.true_time(when) + 1e-6, ring, self.process)

    def read_briefly(self):
        pass

    def park(self, parker, until):
        return parker.park(until)

    listen = park

    def reset(self):
        if not self.closed and (self._receiver or self._silent):
            self.process.faults.cut(self)
        self.closed = True
        self._world.at(0, self.poll, self.process)
        self._world.at(self._world.time + 0.001, lambda: self._network.server.hang_up(self))

    def close(self):
        self._receiver = None
        self.reset()
