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

from . import baseline, cast, heartbeat, troubles
from .actor import Actor
from .history import Journal
from .store import Writer

LOCKS = {"dlock": cast, "redis-py": baseline}
# For a play, if not one. The accounts' actors share round trips, and WAITs. Where holders hang,
# some actor always has to be awake to ask for the name.
ACTORS = {"account": 4} | dict.fromkeys(troubles.HANGS, 2)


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
            with actor.turn(name, time.monotonic()):
                await play(actor, self._client, name)
                continue
            await actor.sleep(0.01)  # after an error

    def kind_of(self, error):
        kinds = (kind for kind, types in self._cast.ERRORS.items() if isinstance(error, types))
        return next(kinds, "other")


async def _together(acts):
    await asyncio.gather(*acts)


def _is_unplanned(record):
    return not (record.exc_info and record.exc_info[0] is troubles.PlannedError)


def main():
    logging.getLogger("dlock").setLevel(logging.ERROR)  # losses are the order of the day
    logging.getLogger("dlock").addFilter(_is_unplanned)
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
