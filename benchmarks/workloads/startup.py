"""How long a command takes from start to exit."""

import os
import subprocess
import time
from statistics import median

from benchmarks.figures import Figure, Figures
from benchmarks.trial import Trial


def command(trial: Trial, words: tuple[str, ...]) -> Figures:
    environment = os.environ | {"DLOCK_URL": trial.url}
    environment.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed package has its bytecode

    def run() -> float:
        start = time.perf_counter()
        # No timeout of its own, since that would have the wait poll.
        subprocess.run(words, env=environment, stdin=subprocess.DEVNULL, check=True)
        return time.perf_counter() - start

    run()  # fills the caches
    times = [run()]
    while sum(times) < trial.seconds / 2:
        times.append(run())
    return {Figure.DURATION: median(times) * 1000}
