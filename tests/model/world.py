"""Simulated time, and processes that run the client in it."""

import asyncio
import heapq
import itertools
import math
import random
import types

from .faults import Faults


class World:
    def __init__(self, seed, trace=False):
        self.random, self.time, self._trace = random.Random(seed), 0.0, trace
        self._events, self._order = [], itertools.count()
        self.before_step = self.after_step = lambda: None

    def say(self, *words):
        if self._trace:
            print(f"{self.time:9.4f}", *words)

    def at(self, when, action, process=None):
        heapq.heappush(self._events, (max(when, self.time), next(self._order), action, process))

    def run(self, until, done=lambda: False):
        for _ in range(200_000):
            if done() or not self._events or self._events[0][0] > until:
                self.time = self.time if done() else until
                return
            self.time, _, action, process = heapq.heappop(self._events)
            if process and process.paused_until > self.time:
                # What piled up during a pause runs in no particular order.
                self.at(process.paused_until + self.random.random() / 1000, action, process)
            elif not (process and process.dead):
                self.before_step()
                action()
                self.after_step()
        raise AssertionError("busy loop")


@types.coroutine
def _suspend(parker):
    yield parker


class Task:
    def __init__(self, process, steps):
        self.process, self.steps, self.done, self._turn = process, steps, False, 0
        self.resume()

    def resume(self, when=0.0, error=None):
        """Of all that is scheduled for one suspension, only the first to come has any effect."""
        turn, world = self._turn, self.process.world

        def step():
            if turn == self._turn and not self.done:
                self._turn += 1
                try:
                    parker = self.steps.throw(error) if error else self.steps.send(None)
                    parker.attach(self)
                except StopIteration:
                    self.done = True

        world.at(max(when, world.time + world.random.random() / 10_000), step, self.process)

    def cancel(self):
        if self._turn:
            self.resume(error=asyncio.CancelledError())


class Parker:
    def __init__(self, process):
        self._process, self._permit, self._task, self._until = process, False, None, 0.0

    async def park(self, until):
        if not self._permit:
            self._until = until
            try:
                await _suspend(self)
            finally:
                self._task = None
        self._permit = False

    def attach(self, task):
        self._task = task
        if self._until < math.inf:
            task.resume(self._process.true_time(self._until) + 1e-6)

    def unpark(self):
        self._permit = True
        if self._task:
            self._task.resume()

    interrupt = unpark


class Process:
    """A `dlock._runtime.base.Runtime` whose clock has its own origin and runs a little off."""

    def __init__(self, world, name):
        self.world, self.name = world, name
        self._origin = world.random.uniform(100, 10_000)
        self._rate = world.random.choice([0.992, 1, 1.008])
        self.paused_until, self.dead, self.tasks = 0.0, False, []
        self.faults = Faults(world)

    def now(self):
        return self._origin + self.world.time * self._rate

    def true_time(self, local):
        return (local - self._origin) / self._rate

    def parker(self):
        return Parker(self)

    async def sleep(self, seconds):
        await Parker(self).park(self.now() + seconds)

    def start(self, steps):
        self.tasks.append(task := Task(self, steps))
        return task

    def spawn(self, job, name):
        self.start(job())

    def call_threadsafe(self, function):
        function()

    def call_back(self, function, *args):
        self.world.at(0, lambda: function(*args), self)
