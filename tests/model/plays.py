"""What the simulated programs do, one play for each kind. Each also checks what it is told."""

import asyncio
import contextlib
import math

import dlock
from dlock._core import condition, gates, multilock
from dlock._core.acquire import acquire
from dlock._core.release import Release, release_after
from dlock._core.spec import Spec, key_of
from dlock._core.wait import Wait

LEASE = 1.0
MISHAPS = (dlock.UnavailableError, dlock.LockLostError, asyncio.CancelledError)


class Actor:
    """A thread or task, with the verbs of the public interface."""

    def __init__(self, session, caller, checker):
        self.session, self.caller, self.checker = session, caller, checker
        self.random, self.sleep = checker.world.random, session.runtime.sleep

    def spec(self, name, kind="lock", **terms):
        lease = self.random.choice([LEASE, LEASE, 3 * LEASE])
        return Spec(name, key_of("model", name), kind, lease, **terms)

    def wait(self, timeout=None):
        if timeout is None:
            timeout = self.random.choice([math.inf, math.inf, math.inf, 0, 0.02, 0.5])
        return Wait(self.session.runtime, "model", timeout)

    async def acquire(self, spec, count=1, timeout=None):
        wait = self.wait(timeout)
        grant = await acquire(self.session, spec, self.caller, wait, count)
        assert grant or wait.is_over(), "a timeout fired early"
        if grant and grant.valid:
            self.checker.granted(grant, spec.mode == "exclusive")
            assert self.checker.count_in_redis(grant._entry) == grant._entry.count, "miscounted"
        return grant

    async def release(self, spec, grant, count=1, after=None):
        try:
            valid = grant.remaining > LEASE / 2
            start = self.session.now()
            if after and grant.valid:
                await release_after(self.session, spec, self.caller, after, grant).send()
            else:
                await Release(self.session, spec, self.caller, count).begin().send()
        except dlock.LockLostError:
            assert not valid or self.session.now() > start + LEASE / 2, "a false loss"
        except MISHAPS:
            pass

    @contextlib.asynccontextmanager
    async def holding(self, spec, count=1, timeout=None, after=None):
        grant = await self.acquire(spec, count, timeout)
        try:
            yield grant
        finally:
            if grant:
                await self.release(spec, grant, count, after)

    async def work(self):
        await self.sleep(self.random.choice([0, 0, 0.001, 0.01, 0.06, 0.6]))


class Play:
    survives_crashes = True

    def __init__(self, random, actors):
        self.actors, self.fairness = actors, random.choice([[True], [False], [True, False]])

    async def run(self, actor, number):
        for _ in range(4):
            with contextlib.suppress(*MISHAPS):
                await self.turn(actor)
                if actor.random.random() < 0.5:
                    await actor.work()

    def fair(self, actor):
        return actor.random.choice(self.fairness)


class Mutex(Play):
    async def turn(self, actor):
        spec = actor.spec("a", fair=self.fair(actor), renew=actor.random.random() < 0.9)
        if actor.random.random() < 0.15:
            spec.owner, spec.named = b"=" + actor.caller.id, True
            spec.__post_init__()
        after = actor.random.choice([0.02, 0.3]) if actor.random.random() < 0.1 else None
        async with actor.holding(spec, after=after) as grant:
            await actor.work()
            if grant and grant.valid and actor.random.random() < 0.4:
                async with actor.holding(spec) as again:
                    assert spec.named or again is grant
                    await actor.work()


class ReadWrite(Play):
    async def turn(self, actor):
        read = actor.spec("a", mode="shared")
        write = actor.spec("a", fair=self.fair(actor))
        first = actor.random.choice([read, read, write])
        async with contextlib.AsyncExitStack() as afterwards, actor.holding(first) as grant:
            await actor.work()
            if grant and grant.valid and actor.random.random() < 0.4:
                async with actor.holding(read):
                    await actor.work()
            elif grant and grant.valid and first is write:  # a downgrade
                await afterwards.enter_async_context(actor.holding(read))
                afterwards.push_async_callback(actor.work)


class Semaphore(Play):
    async def turn(self, actor):
        terms = {"mode": "shared", "limit": 3, "owner": actor.caller.id}
        spec = actor.spec("a", "semaphore", fair=self.fair(actor), **terms)
        count = actor.random.randint(1, 3)
        if grant := await actor.acquire(spec, count):
            for _ in range(count):
                with contextlib.suppress(asyncio.CancelledError):
                    await actor.work()
                await actor.release(spec, grant)


class MultiLock(Play):
    async def turn(self, actor):
        names = sorted(actor.random.sample("abc", 2))
        specs = [actor.spec(name, fair=self.fair(actor)) for name in names]
        if await multilock.acquire(actor.session, specs, actor.caller, actor.wait(), None):
            try:
                await actor.work()
            finally:
                await multilock.MultiRelease(actor.session, specs, actor.caller).begin().send()


class Condition(Play):
    """The first actor makes an item for each of the others. A lost notify leaves one waiting."""

    survives_crashes = False
    items = 0

    async def run(self, actor, number):
        spec = actor.spec("a", fair=self.fair(actor))
        if number:
            while not await self.consume(actor, spec):
                pass
            return
        for _ in range(self.actors - 1):
            self.items += 1
            count = 1
            while not await self.notify(actor, spec, count):
                count = self.actors  # it is not known whether the first one counted

    async def notify(self, actor, spec, count):
        with contextlib.suppress(*MISHAPS):
            await actor.work()
            async with actor.holding(spec, timeout=math.inf):
                entry = condition.notify(actor.session, spec, actor.caller, "condition:c", count)
                await condition.send_notices(actor.session, entry)
                return True

    async def consume(self, actor, spec):
        with contextlib.suppress(*MISHAPS):
            async with actor.holding(spec, timeout=math.inf) as grant:
                while not self.items:
                    token, sleep = grant.token, actor.wait()
                    woken = await condition.wait(
                        actor.session, spec, actor.caller, "condition:c", sleep
                    )
                    assert woken or sleep.is_over(), "a wait ended early"
                    assert grant.token > token, "a wait kept its token"
                self.items -= 1
                return True


class Latch(Play):
    survives_crashes = False
    tried = counted = 0

    async def run(self, actor, number):
        count = self.actors - 1
        spec = actor.spec("a", "latch", mode="shared", limit=count, ttl=100)
        while True:
            with contextlib.suppress(*MISHAPS):
                await actor.work()
                if number == 0:
                    if await gates.wait_for_latch(actor.session, spec, actor.caller, actor.wait()):
                        assert self.tried >= count, "the latch opened early"
                        return
                else:
                    self.tried, before = self.tried + 1, self.counted
                    left = await gates.change_latch(actor.session, spec)
                    self.counted += 1
                    assert count - self.tried <= left <= max(count - before - 1, 0), "miscounted"
                    return


class Barrier(Play):
    def __init__(self, random, actors):
        super().__init__(random, actors)
        self.parties, self.arrived, self.acted = random.randint(2, min(actors, 3)), 0, 0
        self.passed = [0] * self.parties

    async def turn(self, actor):
        async def action():
            self.acted += 1
            await actor.work()

        spec = actor.spec("a", "barrier", mode="shared", limit=self.parties, action=True)
        wait = actor.wait(actor.random.choice([0.05, 2, 2, 2]))
        self.arrived += 1
        try:
            index = await gates.arrive(actor.session, spec, actor.caller, wait, action)
        except dlock.BrokenBarrierError:
            await gates.change_barrier(actor.session, spec, "reset")
        else:
            self.passed[index] += 1
            assert self.passed[index] <= self.acted, "a party passed without a round of its own"
            assert self.acted * self.parties <= self.arrived, "a round had too few parties"


PLAYS = (Mutex, Mutex, Mutex, ReadWrite, ReadWrite, Semaphore, Semaphore)
PLAYS += (MultiLock, Condition, Condition, Latch, Barrier)
