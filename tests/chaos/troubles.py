"""Plays in which the work goes wrong: holders that hang, and leaders that raise an error.

They have names of their own, so that a hang excuses nothing in the other plays.
"""

import contextlib
from time import monotonic as now

import dlock

from .actor import STEP, done, vouch
from .plays import PATIENCE, PERMITS, paced, transact

MAX_HOLD = 0.6, 1.2  # leases. Some hangs end within the first lease, and some need renewals.
OVERSLEEP = 0.8  # leases for which a hung holder sleeps on after its `max_hold`
HANG_ONE_IN, STEADY_ONE_IN = 12, 20  # a steady holder outlasts its `max_hold` by heartbeats
ERRORS_IN_A_ROW = 2  # then a leader hangs instead, which keeps the pauses short
JOBS = "hung-jobs"


class PlannedError(Exception):
    """What a leader raises on purpose."""


def _max_hold(actor):
    return actor.random.uniform(*MAX_HOLD) * actor.lease


async def _work(actor, grant, tokens, asked, max_hold, weight=1, limit=1, *, hang=None, write=None):
    """Works under a grant that has a `max_hold`. If it hangs, it sets `actor.hang`."""

    async def write_all():
        actor.write(id, tokens, weight, limit)
        if write:
            await write()

    if not (id := actor.begin(grant, tokens, asked, None, weight, limit, max_hold=max_hold)):
        return
    hang = actor.random.randrange(HANG_ONE_IN) == 0 if hang is None else hang
    steady = actor.random.randrange(3 if hang else STEADY_ONE_IN) == 0
    until = now() + (actor.random.uniform(1.1, 1.6) * max_hold if steady else 0)
    try:
        await write_all()
        while now() < until and grant.valid:
            await actor.sleep(STEP)
            before = now()
            grant.heartbeat()
            actor.note("beat", id, before, now())
            actor.note("still", id, *vouch(grant))
        if hang and grant.valid:
            actor.hang = id
            actor.note("hang", id)
            # A look at the grant would make dlock see the time, which it has to do unasked.
            await actor.sleep(max_hold + OVERSLEEP * actor.lease)
            grant.heartbeat()  # too late, so it is not written down as a sign of progress
            await write_all()
    finally:
        actor.note("end", id, *vouch(grant))


async def _hold(actor, manager, name, max_hold, weight=1, limit=1):
    asked = now()
    async with contextlib.AsyncExitStack() as stack:
        grant = await actor.enter(stack, manager)
        tokens = getattr(grant, "tokens", None) or {name: grant.token}
        await _work(actor, grant, tokens, asked, max_hold, weight, limit)


async def mutex(actor, client, name):
    """On waking it also writes in Redis, which has to refuse that."""
    max_hold, asked = _max_hold(actor), now()
    async with contextlib.AsyncExitStack() as stack:
        grant = await actor.enter(stack, client.lock(name, max_hold=max_hold).hold(PATIENCE))
        facts = {name: grant.token}, asked, max_hold
        await _work(actor, grant, *facts, write=lambda: transact(actor, grant, name))


async def rwlock(actor, client, name):
    lock = client.rwlock(name, fair=True, max_hold=(max_hold := _max_hold(actor)))
    side, weight = actor.random.choice([(lock.write, 1), (lock.read, 0)])
    await _hold(actor, side.hold(PATIENCE), name, max_hold, weight)


async def semaphore(actor, client, name):
    """Some take every permit, so that a hang soon holds up everyone, and a late end shows."""
    max_hold, permits = _max_hold(actor), actor.random.choice((1, PERMITS))
    handle = client.semaphore(name, PERMITS, fair=True, max_hold=max_hold)
    await _hold(actor, handle.hold(PATIENCE, permits=permits), name, max_hold, permits, PERMITS)


async def multilock(actor, client, name):
    names, max_hold = actor.random.sample([f"{name}-{part}" for part in "abc"], 2), _max_hold(actor)
    await _hold(actor, client.multilock(names, max_hold=max_hold).hold(PATIENCE), name, max_hold)


async def gate(actor, client, name):
    handle = client.gate(name, 1, max_hold=(max_hold := _max_hold(actor)))
    await _hold(actor, handle.hold(PATIENCE), name, max_hold)


async def jobs(actor, client, name):
    """A job whose worker hangs has not run, so it has to come again."""
    handle = client.jobs(name, 1, max_hold=(max_hold := _max_hold(actor)))
    if not (await done(handle.stats())).waiting:
        id, asked = next(actor.ids), now()
        await done(handle.submit(id, key=name, id=id))
        actor.note("submitted", id, name, asked, now())
    with contextlib.suppress(dlock.AcquireTimeout):
        async with contextlib.AsyncExitStack() as stack:
            asked, job = now(), await actor.enter(stack, handle.take(STEP))
            tokens = dict.fromkeys([name, f"job/{job.id}"], job.grant.token)
            await _work(actor, job.grant, tokens, asked, max_hold)
            if not actor.hang:
                actor.note("ran", job.id, now())


class _Candidate:
    """Each of its terms ends in an error or a hang."""

    def __init__(self, actor, name):
        self._actor, self._name, self.max_hold = actor, name, _max_hold(actor)
        self._errors = 0  # in a row
        self._stand()

    def _stand(self):
        self._asked = now()
        self._actor.note("stood", self._name, self._actor.worker.index, self._asked, self._errors)

    async def lead(self, grant, stop):
        actor, name = self._actor, self._name
        actor.note("elected", name, actor.worker.index, now())
        hang = self._errors == ERRORS_IN_A_ROW or actor.random.random() < 0.2
        with actor.turn(name, self._asked):
            await _work(actor, grant, {name: grant.token}, self._asked, self.max_hold, hang=hang)
            assert stop.is_set() or not actor.hang, "a hung leader was not told to stop"
            grant.check()
        self._errors = 0 if hang else self._errors + 1
        self._stand()
        if not hang:
            raise PlannedError

    def lead_in_thread(self, grant, stop):
        with contextlib.suppress(StopIteration):
            self.lead(grant, stop).send(None)


async def campaign(actor, client, name):
    """One campaign lasts for the worker's whole life."""
    candidate = _Candidate(actor, name)
    lead = candidate.lead if actor.worker.aio else candidate.lead_in_thread
    running = client.election(name, max_hold=candidate.max_hold).start(lead, retry=True)
    while running.state not in ("failed", "stopped"):
        await actor.sleep(actor.lease)
    raise AssertionError(f"the campaign has {running.state}") from running.error


HANGS = {
    "hung-mutex": paced(mutex),
    "hung-rwlock": paced(rwlock),
    "hung-semaphore": paced(semaphore),
    "hung-multi": paced(multilock),
    "hung-gate": paced(gate),
    JOBS: paced(jobs),
}
PLAYS = HANGS | {"campaign": campaign}
