"""What dlock's actors do, a turn at a time. Every worker has actors for each of `PLAYS`."""

import contextlib
from time import monotonic as now

import dlock
import dlock.asyncio

from .actor import done

ERRORS = {"lost": dlock.LockLostError, "unavailable": dlock.UnavailableError}
PATIENCE = 60.0  # far beyond any outage, so that no fault explains a timeout
THINK = 0.06  # the most between turns on a contested name, which would else take all the CPU
ACCOUNTS, PERMITS, PARTIES, ROUND = 32, 3, 3, 0.3
JOBS, KEYS, PER_KEY = "jobs", "aaab", 2


def connect(url, lease, aio, **options):
    return (dlock.asyncio.Client if aio else dlock.Client)(url, lease=lease, **options)


async def _turn(actor, lock, weight=1, limit=1, owner=None, **permits):
    places, asked = [], now()
    # Some give up at once, which leaves the queue at awkward moments.
    timeout = 0.003 if actor.random.random() < 0.03 else PATIENCE
    # A call without `on_queued` makes another request. A named owner may pass the queue.
    watched = not owner and (lock.fair or actor.random.random() < 0.5)
    on_queued = (lambda _: places.append(now())) if watched else None
    if not await done(lock.acquire(timeout=timeout, on_queued=on_queued, **permits)):
        assert timeout < PATIENCE, "it starved"
        return
    try:
        if not permits and actor.random.random() < 0.02:
            await done(lock.acquire())
            await done(lock.release())
        if grant := lock.grant:
            queued = places[0] if places else None
            facts = {lock.name: grant.token}, asked, queued, weight, limit
            await actor.hold(grant, *facts, fair=lock.fair, owner=owner)
    finally:
        await done(lock.release(**permits))


async def mutex(actor, client, name, fair=False):
    await _turn(actor, client.lock(name, fair=fair))


async def owned(actor, client, name):
    """Two workers share each of two owners, and a killed worker's successor takes on its owner."""
    owner = f"team-{actor.worker.index // 2}"
    await _turn(actor, client.lock(name, owner=owner), owner=owner)


async def accounts(actor, client, name):
    """Many names and little contention, as in most real use. This makes most of the grants."""
    lock, asked = client.lock(name := f"{name}-{actor.random.randrange(ACCOUNTS)}"), now()
    if await done(lock.acquire(blocking=False)):
        try:
            if grant := lock.grant:
                await actor.hold(grant, {name: grant.token}, asked, hurry=True)
        finally:
            await done(lock.release())


async def rwlock(actor, client, name, fair=False):
    lock = client.rwlock(name, fair=fair)
    if actor.random.random() < 0.3:
        await _turn(actor, lock.write)
    else:
        await _turn(actor, lock.read, weight=0)


async def semaphore(actor, client, name, fair=False):
    permits = actor.random.choice((1, 1, 2))
    handle = client.semaphore(name, PERMITS, fair=fair)
    await _turn(actor, handle, permits, PERMITS, permits=permits)


async def condition(actor, client, name):
    lock, asked = client.lock(name), now()
    async with contextlib.AsyncExitStack() as stack:
        grant = await actor.enter(stack, lock.hold(PATIENCE))
        await actor.hold(grant, {name: grant.token}, asked)
        if actor.random.random() < 0.6:
            actor.note("notify", name, now())
            await done(lock.condition().notify())
            return
        asked = now()
        if await done(lock.condition().wait(0.05)):
            actor.note("woken", name, asked, now())
        await actor.hold(grant, {name: grant.token}, asked)


async def multilock(actor, client, name):
    names, asked = actor.random.sample([f"{name}-{part}" for part in "abc"], 2), now()
    async with contextlib.AsyncExitStack() as stack:
        grant = await actor.enter(stack, client.multilock(names).hold(PATIENCE))
        await actor.hold(grant, grant.tokens, asked)


async def election(actor, client, name):
    asked = now()
    async with contextlib.AsyncExitStack() as stack:
        grant = await actor.enter(stack, client.election(name).lead(PATIENCE))
        await actor.hold(grant, {name: grant.token}, asked)


async def transact(actor, grant, name):
    """Writes in Redis itself. Each transaction reads what the earlier ones have left there."""
    await actor.sleep(0.01)
    id, sent, tx = next(actor.ids), now(), grant.transaction()
    tx._check = lambda: None  # as if every pause came just after the client's own check
    try:
        async with contextlib.AsyncExitStack() as stack:
            await actor.enter(stack, tx)
            tx.zscore(f"{{{name}}}:highest", "token")
            tx.set(f"{{{name}}}:last", f"{grant.token} {id}", get=True)
            tx.zadd(f"{{{name}}}:highest", {"token": grant.token}, gt=True)
    except dlock.LockLostError:
        actor.note("fenced", name, now())
        raise
    highest, (token, last) = int(tx.results[0] or 0), (tx.results[1] or b"0 -").split()
    actor.note("landed", name, id, grant.token, sent, highest, int(token), last.decode())


async def ledger(actor, client, name):
    asked = now()
    async with contextlib.AsyncExitStack() as held:
        grant = await actor.enter(held, client.lock(name, fair=True).hold(PATIENCE))
        await actor.hold(
            grant, {name: grant.token}, asked, write=lambda: transact(actor, grant, name)
        )


async def _share(actor, grant, asked, name, key, *own):
    """It counts against the name and against its key, and has the names in `own` to itself."""
    limits = {name: PERMITS, f"{name}/{key}": PER_KEY} | dict.fromkeys(own, 1)
    await actor.hold(grant, dict.fromkeys(limits, grant.token), asked, limit=limits)


async def gate(actor, client, name):
    handle, asked = client.gate(name, PERMITS, per_key=PER_KEY), now()
    key, priority = actor.random.choice(KEYS), actor.random.randrange(2)
    async with contextlib.AsyncExitStack() as stack:
        grant = await actor.enter(stack, handle.hold(PATIENCE, key=key, priority=priority))
        await _share(actor, grant, asked, name, key)


async def jobs(actor, client, name):
    """It takes more than it submits, so that workers wait and what the dead leave is cleared."""
    handle, asked = client.jobs(name, PERMITS, per_key=PER_KEY), now()
    id, key = next(actor.ids), actor.random.choice(KEYS)
    await done(handle.submit(id, key=key, id=id))
    actor.note("submitted", id, key, asked, now())
    with contextlib.suppress(dlock.AcquireTimeout):
        for _ in range(2):
            async with contextlib.AsyncExitStack() as stack:
                asked, job = now(), await actor.enter(stack, handle.take(0.02))
                await _share(actor, job.grant, asked, name, job.key, f"job/{job.id}")
                actor.note("ran", job.id, now())
                assert job.payload == job.id, "a job has the wrong payload"


async def _next_round(actor, name):
    """Each round has a name of its own, and the actors come to it at different times."""
    number = int(now() / ROUND) + 1
    await actor.sleep(max((number + actor.random.random() / 2) * ROUND - now(), 0))
    return f"{name}-{number}"


async def latch(actor, client, name):
    name = await _next_round(actor, name)
    handle = client.latch(name, PARTIES, ttl=3600)
    actor.note("count_down", name, asked := now())
    left = await done(handle.count_down())
    actor.note("counted", name, PARTIES, asked, now(), left)
    if await done(handle.wait(ROUND / 2)):
        actor.note("opened", name, PARTIES, now())


async def barrier(actor, client, name):
    name = await _next_round(actor, name)
    actor.note("arrive", name, now())
    with contextlib.suppress(dlock.BrokenBarrierError):
        index = await done(client.barrier(name, PARTIES).wait(ROUND / 2))
        actor.note("passed", name, PARTIES, now(), index)


def paced(play, **options):
    async def turn(actor, client, name):
        await actor.sleep(actor.random.uniform(0, THINK))
        await play(actor, client, name, **options)

    return turn


PLAYS = {
    "mutex": paced(mutex),
    "account": accounts,
    "fair-mutex": paced(mutex, fair=True),
    "owned": paced(owned),
    "rwlock": paced(rwlock),
    "fair-rwlock": paced(rwlock, fair=True),
    "semaphore": paced(semaphore),
    "fair-semaphore": paced(semaphore, fair=True),
    "condition": paced(condition),
    "multi": paced(multilock),
    "election": paced(election),
    "ledger": paced(ledger),
    "gate": paced(gate),
    JOBS: paced(jobs),
    "latch": latch,
    "barrier": barrier,
}
NAMES = [name for name in PLAYS if name not in ("account", "latch", "barrier")]
