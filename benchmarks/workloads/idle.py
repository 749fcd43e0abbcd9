"""The load that waiters put on the server while nothing happens."""

import threading
import time
from dataclasses import replace

from benchmarks.contenders import Contender
from benchmarks.figures import Figure, Figures
from benchmarks.meter import Meter
from benchmarks.trial import TIME_LIMIT, Trial


def waiters(trial: Trial, contender: Contender, count: int) -> Figures:
    """Each has a client of its own, so that dlock cannot batch their renewals."""
    # Not all locks renew.
    contender.connect(replace(trial, lease=10 * TIME_LIMIT))(trial.name).acquire()
    crowd = [
        threading.Thread(target=contender.connect(trial)(trial.name).acquire, daemon=True)
        for _ in range(count)
    ]
    for thread in crowd:
        thread.start()
    time.sleep(trial.seconds)  # for them to connect
    meter, start = Meter(trial.url), time.monotonic()
    # The traffic of a lock that does not poll repeats with the lease.
    time.sleep(2 * trial.seconds if contender.polls else trial.lease)
    rate = meter.commands() / (time.monotonic() - start)
    if not all(thread.is_alive() for thread in crowd):
        raise RuntimeError(f"a waiter of {contender.label} stopped waiting")
    return {Figure.COMMAND_RATE: rate}
