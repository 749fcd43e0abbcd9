"""What the simulated programs do, one play for each kind. Each also checks what it is told."""

import asyncio
import contextlib
import math

import dlock
from dlock._owners.kinds import JobTaker, OwnedCondition, Permits, ReentrantLock
from dlock._owners.multilock import OwnedMultiLock
from dlock._primitives import barrier, jobs, latch, lock, multilock
from dlock._primitives.scheduler import Scheduler, gate_fields
from dlock._protocol.options import Arguments, Defaults
from dlock._session.wait import Wait

LEASE = 1.0
MISHAPS = (dlock.UnavailableError, dlock.LockLostError, asyncio.CancelledError)


class Actor:
    """A thread or task, with the verbs of the public interface."""

    def __init__(self, caller, checker):
        self.session, self.caller, self.checker = caller.session, caller, checker
        self.random, self.sleep = checker.world.random, self.session.runtime.sleep
        self.leases = [LEASE, LEASE, 3 * LEASE]

    def defaults(self):
        return Defaults("model", self.random.choice(self.leases))

    def writer(self, **terms):
        return ReentrantLock(lock.writer(self.defaults(), "a", Arguments(**terms)))

    def reader(self):
        return ReentrantLock(lock.reader(self.defaults(), "a", Arguments()))

    def semaphore(self, limit, fair):
        handle = Permits(lock.semaphore(self.defaults(), "a", Arguments(fair), limit, None))
        handle.options.owner = self.caller.id  # not random, so that a seed can be replayed
        return handle

    def timeout(self):
        return self.random.choice([math.inf, math.inf, math.inf, 0, 0.02, 0.5])

    def wait(self, timeout=None):
        return Wait(self.session.runtime, "model", self.timeout() if timeout is None else timeout)

    async def acquire(self, handle, count=1, timeout=None, fields=b""):
        wait = self.wait(timeout)
        grant = await handle.acquire(self.caller, wait, count, fields, None)
        assert grant or wait.is_over(), "a timeout fired early"
        if grant and grant.valid:
            self.checker.granted(grant, handle.options.mode == "exclusive")
            assert self.checker.count_in_redis(grant._entry) == grant._entry.count, "miscounted"
        return grant

    async def release(self, handle, grant, count=1, after=None):
        try:
            valid = grant.remaining > LEASE / 2
            start = self.session.now()
            if after and grant.valid:
                await handle.release_after(self.caller, after, grant)
            else:
                await handle.release(self.caller, count, None).begin().send()
        except dlock.LockLostError:
            assert not valid or self.session.now() > start + LEASE / 2, "a false loss"
        except MISHAPS:
            pass

    @contextlib.asynccontextmanager
    async def holding(self, handle, count=1, timeout=None, after=None, fields=b""):
        grant = await self.acquire(handle, count, timeout, fields)
        try:
            yield grant
        finally:
            if grant:
                await self.release(handle, grant, count, after)

    async def work(self):
        await self.sleep(self.random.choice([0, 0, 0.001, 0.01, 0.06, 0.6]))


class Play:
    survives_crashes = True
    aimed_calls = range(40)  # after which a fault may be aimed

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
        owner = actor.caller.id.decode() if actor.random.random() < 0.15 else None
        handle = actor.writer(fair=self.fair(actor), renew=actor.random.random() < 0.9, owner=owner)
        after = actor.random.choice([0.02, 0.3]) if actor.random.random() < 0.1 else None
        async with actor.holding(handle, after=after) as grant:
            await actor.work()
            if grant and grant.valid and actor.random.random() < 0.4:
                async with actor.holding(handle) as again:
                    assert owner or again is grant
                    await actor.work()


class Barging(Play):
    """The first actor takes a nonfair mutex again and again, which leaves the head to nap."""

    aimed_calls = ()  # only its naps

    async def run(self, actor, number):
        for _ in range(2 if number else 40):
            with contextlib.suppress(*MISHAPS):
                if number or actor.random.random() < 0.3:
                    await actor.sleep(actor.random.uniform(0, 0.02 if number else 0.006))
                async with actor.holding(actor.writer(fair=False), timeout=math.inf):
                    await actor.sleep(actor.random.choice([0, 0.0005, 0.003]))


class Lingering(Play):
    """Holds end sooner than the waiters were told, and some waiters give up before then."""

    aimed_calls = range(4, 12)  # while the first queue forms

    def __init__(self, random, actors):
        super().__init__(random, actors)
        self.limit = random.choice([None, None, 2])

    async def turn(self, actor):
        random, fair = actor.random, self.fair(actor)
        handle = actor.semaphore(self.limit, fair) if self.limit else actor.writer(fair=fair)
        timeout, after = random.choice([0.1, math.inf]), random.choice([None, 0.05, 0.2, 0.2])
        async with actor.holding(handle, timeout=timeout, after=after):
            await actor.sleep(random.uniform(0.01, 0.05))
        await actor.sleep(0.4)  # were it to queue again at once, its own check would do the work


class Blocking(Play):
    """One hold lasts, and leaves room that a greedy head keeps from those behind it."""

    aimed_calls = range(4, 12)

    def __init__(self, random, actors):
        super().__init__(random, actors)
        self.limit = random.choice([None, 3])

    async def run(self, actor, number):
        actor.leases = [3 * LEASE]  # or a renewal would come before any check
        greedy, fair = number == 1 or (number and actor.random.random() < 0.2), self.fair(actor)
        if self.limit:
            handle, count = actor.semaphore(self.limit, fair), self.limit if greedy else 1
        else:
            read = actor.reader()
            handle, count = actor.writer(fair=fair) if greedy else read, 1
        with contextlib.suppress(*MISHAPS):
            await actor.sleep(number and 0.2 + 0.01 * number)  # the holder has gone quiet
            async with actor.holding(handle, count, math.inf):
                await (actor.work() if number else actor.sleep(2))


class ReadWrite(Play):
    async def turn(self, actor):
        read = actor.reader()
        write = actor.writer(fair=self.fair(actor))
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
        handle = actor.semaphore(3, self.fair(actor))
        count = actor.random.randint(1, 3)
        if grant := await actor.acquire(handle, count):
            for _ in range(count):
                with contextlib.suppress(asyncio.CancelledError):
                    await actor.work()
                await actor.release(handle, grant)


class MultiLock(Play):
    async def turn(self, actor):
        names, terms = (
            actor.random.sample("abcd", actor.random.randint(2, 3)),
            Arguments(self.fair(actor)),
        )
        handle = OwnedMultiLock(
            multilock.options(actor.defaults(), names, terms), None, dlock.MultiGrant
        )
        if await handle.acquire(actor.caller, actor.wait(), 1, b"", None):
            try:
                await actor.work()
            finally:
                await handle.release(actor.caller, 1, None).begin().send()


class Condition(Play):
    """The first actor makes an item for each of the others. A lost notify leaves one waiting."""

    survives_crashes = False
    items = 0

    async def run(self, actor, number):
        handle = actor.writer(fair=self.fair(actor))
        if number:
            while not await self.consume(actor, handle):
                pass
            return
        for _ in range(self.actors - 1):
            self.items += 1
            count = 1
            while not await self.notify(actor, handle, count):
                count = self.actors  # it is not known whether the first one counted

    async def notify(self, actor, handle, count):
        with contextlib.suppress(*MISHAPS):
            await actor.work()
            async with actor.holding(handle, timeout=math.inf):
                await OwnedCondition(handle, "c").notify(actor.caller, count)
                return True

    async def consume(self, actor, handle):
        with contextlib.suppress(*MISHAPS):
            async with actor.holding(handle, timeout=math.inf) as grant:
                while not self.items:
                    token, timeout, start = grant.token, actor.timeout(), actor.session.now()
                    items = OwnedCondition(handle, "c")
                    woken = await items.wait(actor.caller, timeout, None)
                    assert woken or actor.session.now() >= start + timeout, "a wait ended early"
                    assert grant.token > token, "a wait kept its token"
                self.items -= 1
                return True


class Latch(Play):
    survives_crashes = False
    tried = counted = 0

    async def run(self, actor, number):
        count = self.actors - 1
        options = latch.options(actor.defaults(), "a", count, ttl=100)
        while True:
            with contextlib.suppress(*MISHAPS):
                await actor.work()
                if number == 0:
                    if await latch.wait(
                        actor.session, actor.caller.as_holder(), options, actor.timeout(), None
                    ):
                        assert self.tried >= count, "the latch opened early"
                        return
                else:
                    self.tried, before = self.tried + 1, self.counted
                    left = await latch.count_down(actor.session, options)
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

        options = barrier.options(actor.defaults(), "a", self.parties, action)
        timeout = actor.random.choice([0.05, 2, 2, 2])
        self.arrived += 1
        try:
            index = await barrier.arrive(
                actor.session, actor.caller.as_holder(), options, action, timeout, None
            )
        except dlock.BrokenBarrierError:
            await barrier.reset(actor.session, options)
        else:
            self.passed[index] += 1
            assert self.passed[index] <= self.acted, "a party passed without a round of its own"
            assert self.acted * self.parties <= self.arrived, "a round had too few parties"


class Scheduled(Play):
    """Keys share permits, under limits that an actor may change on the way."""

    def __init__(self, random, actors):
        super().__init__(random, actors)
        self.period = random.choice([0.1, 0.25, 0.7])
        rate = random.choice([None, None, (1, self.period), (3, self.period)])
        self.limits = random.choice([1, 2, 2, 3, None]), random.choice([1, 1, 2, None]), rate
        self.keys, self.changes = random.choice(["a", "aab", "abc"]), random.choice([0, 0, 0.3])
        self.max_queue = random.choice([None, None, None, 2])

    def scheduler(self, actor):
        return Scheduler(actor.defaults(), "a", self.kind, Arguments(), *self.limits)

    def terms(self, actor):
        return actor.random.choice(self.keys), actor.random.choice([0, 0, 0, 1, 9])

    async def turn(self, actor):
        if actor.random.random() < self.changes:
            await self.change_limits(actor)
        with contextlib.suppress(dlock.QueueFull):
            await self.use(actor)

    async def change_limits(self, actor):
        choice, scheduler = actor.random.choice, self.scheduler(actor)
        limit, key = choice([0, 1, 2, 3, None]), choice(self.keys)
        rate = choice([None, (1, self.period), (2, self.period)])
        for_all = [{"permits": limit}, {"per_key": limit}, {"per_key": limit}, {"rate": rate}, {}]
        for_one = [{"permits": limit}, {"weight": 2}, {}]
        key, limits = choice([(None, each) for each in for_all] + [(key, each) for each in for_one])
        if limits:
            await scheduler.configure(actor.session, key, **limits)
        else:
            await scheduler.reset(actor.session, key)

    async def clear_up(self, actor, others_are_done):
        while True:
            done = others_are_done()
            await actor.sleep(1)  # a request of theirs may still be on its way
            if actor.checker.has_stored_limits():
                await self.scheduler(actor).reset(actor.session, None)
            if done:
                return


class Gate(Scheduled):
    kind = "gate"

    async def use(self, actor):
        handle = Permits(self.scheduler(actor).options)
        lock.share_permits(handle.options, self.max_queue)
        handle.options.owner = actor.caller.id  # not random, so that a seed can be replayed
        async with actor.holding(handle, fields=gate_fields(*self.terms(actor))):
            await actor.work()


class Jobs(Scheduled):
    """Each actor submits and works. Some jobs are cancelled, given back, or passed on."""

    kind = "jobs"

    def __init__(self, random, actors):
        super().__init__(random, actors)
        self.ids, self.offers = [], []
        self.owed = set()  # acknowledged
        self.settled = set()  # run to the end, or perhaps cancelled
        self.over = set()  # known to be finished or cancelled

    def handle(self, actor):
        return jobs.Jobs(self.scheduler(actor), self.max_queue, jobs.BaseJob)

    async def use(self, actor):
        random, handle = actor.random, self.handle(actor)
        for _ in range(random.choice([0, 1, 1, 2])):
            self.ids.append(id := f"j{len(self.ids)}")
            await handle.submit(actor.session, f"for\n{id}", *self.terms(actor), id)
            self.owed.add(id)
        if self.ids and random.random() < 0.15:
            self.settled.add(id := random.choice(self.ids[-3:]))
            if await handle.cancel(actor.session, id):
                self.over.add(id)
        if self.offers and random.random() < 0.7:
            await self.take(
                actor, handle, 0, fields=jobs.claim_fields(*random.choice(self.offers[-2:]))
            )
        await self.take(actor, handle, random.choice([0, 0.02, 0.5, 2, 2]))

    async def take(
        self, actor, handle, timeout, ends=("finish",) * 4 + ("give back", "offer"), fields=b""
    ):
        wait, worker = actor.wait(timeout), JobTaker(handle)
        if not (job := await worker.acquire(actor.caller, wait, 1, fields, None)):
            assert wait.is_over(), "a timeout fired early"
            return
        end, raised = actor.random.choice(ends), asyncio.CancelledError
        try:
            assert job.payload == f"for\n{job.id}", "a job has the wrong payload"
            assert job.id not in self.over or not job.grant.valid, "a job ran again"
            if end == "offer":
                self.offers.append((job.id, job.grant.token))
                await actor.sleep(0.1)
            await actor.work()
            if end != "give back":
                raised = None
                self.settled.add(job.id)
        finally:
            until = actor.session.now() + job.grant.remaining
            await worker.end_block(actor.caller, 1, job, raised).begin().send()
        if end == "finish" and actor.session.now() < until:
            self.over.add(job.id)

    async def clear_up(self, actor, others_are_done):
        await super().clear_up(actor, others_are_done)
        handle = self.handle(actor)
        while (stats := await handle.scheduler.stats(actor.session)).running + stats.waiting:
            await self.take(actor, handle, 2, ["finish"])
        assert self.owed <= self.settled, "a job was never run to its end"


PLAYS = (Mutex, Mutex, Mutex, ReadWrite, ReadWrite, Semaphore, Semaphore)
PLAYS += (MultiLock, Condition, Condition, Latch, Barrier, Gate, Jobs, Gate, Jobs)
CALM_PLAYS = (*PLAYS, *[Barging, Lingering, Blocking] * 3)
