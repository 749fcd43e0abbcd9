"""One thread or task of a worker: how it spends a hold, and what it writes down about it.

Plays are coroutines so that they are written once. On a thread, nothing in them suspends.
"""

import asyncio
import inspect
import itertools
import random
import time
from time import monotonic as now

BRIEF = 0.0005  # most holds, for many grants a second
LONG_ONE_IN = 100  # the rest last up to 1.5 leases, so that faults find holders and renewals
STEP = 0.05


async def done(result):
    return await result if inspect.isawaitable(result) else result


class Actor:
    def __init__(self, worker, number):
        self.worker, self.lease, self.note = worker, worker.lease, worker.journal.write
        self.random = random.Random(f"{worker.seed} {worker.life} {number}")
        self.ids = (f"{worker.life}.{number}.{n}" for n in itertools.count())

    async def sleep(self, seconds):
        await done((asyncio.sleep if self.worker.aio else time.sleep)(seconds))

    async def enter(self, stack, manager):
        if self.worker.aio:
            return await stack.enter_async_context(manager)
        return stack.enter_context(manager)

    async def hold(
        self,
        grant,
        tokens,
        asked,
        queued=None,
        weight=1,
        limit=1,
        *,
        fair=True,
        owner=None,
        renew=None,
        write=None,
        hurry=False,
    ):
        """Works under the grant. The caller releases it. In a `hurry`, it mostly just writes.

        `limit` may be a dict, with one for each name in `tokens`.
        """
        start, vouched = _vouch(grant)
        if not vouched:
            return
        id = next(self.ids)
        for name, token in tokens.items():
            room = limit[name] if isinstance(limit, dict) else limit
            facts = name, token, asked, queued, start, vouched, weight, room, fair, owner
            self.note("grant", id, self.worker.index, *facts)
        long = self.random.randrange(LONG_ONE_IN * (20 if hurry else 1)) == 0
        until = start + (self.random.uniform(0.1, 1.5) * self.lease if long else 0)
        try:
            while vouched:
                # The pause that no lock can guard against: between the check and the write.
                if long or not hurry:
                    await self.sleep(STEP if long else BRIEF)
                if weight == limit == 1:
                    for name, token in tokens.items():
                        self.worker.store.write(id, name, token)
                if write:
                    await write()
                if now() >= until:
                    break
                if renew:
                    await renew()
                seen, vouched = _vouch(grant)
                if vouched:
                    self.note("still", id, seen, vouched)
        finally:
            self.note("end", id, *_vouch(grant))


def _vouch(grant):
    """Now, and until when the grant is valid, or 0. A pause in here can only shorten that."""
    seen = now()
    remaining = grant.remaining
    return seen, remaining and seen + remaining
