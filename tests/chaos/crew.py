"""The worker processes of one segment, as the runner sees them."""

import itertools
import json
import os
import select
import signal
import subprocess
import sys

from support.bugs import ROOT, plant
from support.processes import Child

WORKERS = 4
PROXIED = 0  # The proxy is slow, so only this worker goes through it.


class Crew(Child):
    def __init__(self, directory, urls, bug=None, **settings):
        self._urls, self._settings = urls, settings | {"directory": str(directory)}
        self._lives, self._pids = itertools.count(), {}
        self._aio = [(index + settings["seed"]) % 2 == 1 for index in range(WORKERS)]
        if bug:
            environment = plant(bug, directory / "planted")
        else:
            environment = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"}
        with (directory / "stderr").open("w") as stderr:
            self.launch(
                [sys.executable, "-m", "chaos.worker"],
                env=environment,
                cwd=directory,
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=stderr,
                text=True,
            )
        for index in range(WORKERS):
            self.start(index)

    def start(self, index):
        own = {"index": index, "life": next(self._lives), "url": self._urls[index]}
        order = self._settings | own | {"aio": self._aio[index]}
        print(json.dumps(order), file=self.process.stdin, flush=True)
        self._pids[index] = int(self.process.stdout.readline())

    def send(self, index, number):
        os.kill(self._pids[index], number)

    def kill(self, index):
        """On Linux, returns once the worker's connections have closed."""
        self.send(index, signal.SIGKILL)
        if hasattr(os, "pidfd_open"):
            select.select([process := os.pidfd_open(self._pids[index])], [], [])
            os.close(process)

    def close(self):
        for index in self._pids:
            self.send(index, signal.SIGKILL)
        self.process.communicate()
