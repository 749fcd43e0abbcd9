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

from . import baseline, plays
from .actor import Actor
from .history import Journal
from .store import Writer

LOCKS = {"dlock": plays, "redis-py": baseline}


class Worker:
    def __init__(self, directory, lock, url, lease, seed, index, life, aio):
        self.lease, self.seed, self.index, self.life, self.aio = lease, seed, index, life, aio
        self.journal = Journal(Path(directory, f"worker-{life}.jsonl"))
        self.store, self._cast = Writer(Path(directory)), LOCKS[lock]
        self._client = self._cast.connect(url, lease, aio)

    def run(self):
        acts = [self._act(Actor(self, name), name, play) for name, play in self._cast.PLAYS.items()]
        if self.aio:
            asyncio.run(_together(acts))
        for act in acts:
            threading.Thread(target=act.send, args=[None]).start()
        threading.Event().wait()

    async def _act(self, actor, name, play):
        while True:
            try:
                await play(actor, self._client, name)
            except self._cast.EXPECTED:
                await actor.sleep(0.01)
            except (Exception, asyncio.CancelledError):
                self.journal.write("error", time.monotonic(), traceback.format_exc())
                await actor.sleep(0.1)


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
