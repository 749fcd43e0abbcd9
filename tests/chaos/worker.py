"""A process that forks a worker for each line of its input, and answers with the worker's pid.

A fork replaces a killed worker far more cheaply than a new interpreter would.
"""

import asyncio
import json
import logging
import os
import sys
import threading
import time
import traceback
from pathlib import Path

from . import baseline, heartbeat, plays
from .actor import Actor
from .history import Journal
from .store import Writer

LOCKS = {"dlock": plays, "redis-py": baseline}
ACTORS = {"account": 4}  # for a play, if not one. These share round trips, and WAITs.


class Worker:
    def __init__(self, directory, lock, url, lease, options, seed, index, life, aio):
        self.lease, self.seed, self.index, self.life, self.aio = lease, seed, index, life, aio
        self.journal = Journal(Path(directory, f"worker-{life}.jsonl"))
        self.store, self._cast = Writer(Path(directory)), LOCKS[lock]
        self._client = self._cast.connect(url, lease, aio, **options)

    def run(self):
        acts = [
            self._act(Actor(self, f"{name}{n}"), name, play)
            for name, play in self._cast.PLAYS.items()
            for n in range(ACTORS.get(name, 1))
        ]
        acts.append(heartbeat.beat(Actor(self, "heartbeat")))
        if self.aio:
            asyncio.run(_together(acts))
        for act in acts:
            threading.Thread(target=act.send, args=[None]).start()
        threading.Event().wait()

    async def _act(self, actor, name, play):
        while True:
            asked = time.monotonic()
            try:
                await play(actor, self._client, name)
            except (Exception, asyncio.CancelledError) as error:
                kind = self._kind(error)
                text = traceback.format_exc() if kind == "other" else repr(error)
                self.journal.write("error", kind, self.index, name, asked, time.monotonic(), text)
                await actor.sleep(0.01)

    def _kind(self, error):
        kinds = (kind for kind, types in self._cast.ERRORS.items() if isinstance(error, types))
        return next(kinds, "other")


async def _together(acts):
    await asyncio.gather(*acts)


def main():
    logging.getLogger("dlock").setLevel(logging.ERROR)  # losses are the order of the day
    # Workers are never waited for, so that a pid stays ours after its process has died.
    for line in sys.stdin:
        if pid := os.fork():
            print(pid, flush=True)
            continue
        try:
            Worker(**json.loads(line)).run()
        finally:
            traceback.print_exc()
            os._exit(1)


if __name__ == "__main__":
    main()
