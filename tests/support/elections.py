"""An election's two long calls, `run` and `watch`, in the background and in either flavor."""

import asyncio
import contextlib
import threading

from .actors import Blocking
from .waiting import eventually


class Candidate:
    """Is in `election.run`, and leads until it loses or is told to `finish`."""

    def __init__(self, spawn, election):
        self.grants, self._finish = [], threading.Event()
        self.call = spawn(election.run, self._task if _is_async(election) else self._thread)

    def _thread(self, grant):
        self.grants.append(grant)
        while not self._finish.wait(0.005):
            grant.check()
        return grant.token

    async def _task(self, grant):
        self.grants.append(grant)
        while not self._finish.is_set():  # noqa: ASYNC110 (another thread sets it)
            await asyncio.sleep(0.005)
        return grant.token

    def term(self, n):
        """The grant of its nth term, from 1, once that has begun."""
        eventually(lambda: len(self.grants) >= n or self.call.done())
        assert len(self.grants) >= n, f"run returned {self.call.result()!r}"
        return self.grants[n - 1]

    def finish(self):
        self._finish.set()
        return self.call.result()


class Watcher:
    """Collects what `election.watch` yields, up to `limit`. It is made once it has the first."""

    def __init__(self, stage, election, limit=None):
        self.seen, self._limit = [], limit
        if _is_async(election):
            self.call = stage.spawn(stage.loop.call, lambda: self._task(election.raw))
        else:
            self.call = stage.spawn(self._thread, election)
        eventually(lambda: self.seen or self.call.done())
        assert self.seen, f"watch ended with {self.call.result()!r}"

    def _thread(self, election):
        for leader in election.watch():
            self.seen.append(leader)
            if len(self.seen) == self._limit:
                break

    async def _task(self, election):
        async with contextlib.aclosing(election.watch()) as changes:
            async for leader in changes:
                self.seen.append(leader)
                if len(self.seen) == self._limit:
                    break

    def values(self):
        return [leader and leader.value for leader in self.seen]


def _is_async(election):
    return isinstance(election, Blocking)
