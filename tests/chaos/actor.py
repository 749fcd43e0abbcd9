"""One thread or task of a worker: how it spends a hold, and what it writes down about it.

Plays are coroutines so that they are written once. On a thread, nothing in them suspends.
"""

import asyncio
import contextlib
import inspect
import itertools
import random
import time
import traceback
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
        self.hang = None  # the id of the hold in which it has hung in this turn

    @contextlib.contextmanager
    def turn(self, name, asked):
        """Writes down the error in which a turn ends. After a hang there has to be one."""
        self.hang = None
        try:
            yield
            assert not self.hang, "a hung holder was not told of its loss"
        except (Exception, asyncio.CancelledError) as error:
            kind = self.worker.kind_of(error)
            text = traceback.format_exc() if kind == "other" else repr(error)
            self.note("error", kind, self.worker.index, name, asked, now(), text, self.hang)

    async def sleep(self, seconds):
        await done((asyncio.sleep if self.worker.aio else time.sleep)(seconds))

    async def enter(self, stack, manager):
        if self.worker.aio:
            return await stack.enter_async_context(manager)
        return stack.enter_context(manager)

    def begin(
        self, grant, tokens, asked, queued, weight, limit, *, fair=True, owner=None, max_hold=None
    ):
        """Writes the grant down and returns its id, or None if it is lost already."""
        start, vouched = vouch(grant)
        if not vouched:
            return None
        id = next(self.ids)
        for name, token in tokens.items():
            room = limit[name] if isinstance(limit, dict) else limit
            facts = name, token, asked, queued, start, vouched, weight, room, fair, owner, max_hold
            self.note("grant", id, self.worker.index, *facts)
        return id

    def write(self, id, tokens, weight, limit):
        """Only one who has a name to itself writes to the store."""
        if weight == limit == 1:
            for name, token in tokens.items():
                self.worker.store.write(id, name, token)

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
        id = self.begin(grant, tokens, asked, queued, weight, limit, fair=fair, owner=owner)
        if not id:
            return
        long = self.random.randrange(LONG_ONE_IN * (20 if hurry else 1)) == 0
        until = now() + (self.random.uniform(0.1, 1.5) * self.lease if long else 0)
        try:
            while True:
                # The pause that no lock can guard against: between the check and the write.
                if long or not hurry:
                    await self.sleep(STEP if long else BRIEF)
                self.write(id, tokens, weight, limit)
                if write:
                    await write()
                if now() >= until:
                    break
                if renew:
                    await renew()
                seen, vouched = vouch(grant)
                if not vouched:
                    break
                self.note("still", id, seen, vouched)
        finally:
            self.note("end", id, *vouch(grant))


def vouch(grant):
    """Now, and until when the grant is valid, or 0. A pause in here can only shorten that."""
    seen = now()
    remaining = grant.remaining
    return seen, remaining and seen + remaining
