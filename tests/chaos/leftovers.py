"""Takes the jobs that the workers have left, so that one that never shows is known to be lost."""

import contextlib
from time import monotonic as now

import dlock

from . import plays, troubles

MISSES = dlock.AcquireTimeout, dlock.LockLostError, dlock.UnavailableError


def drain(url, lease, options, journal):
    with dlock.Client(url, lease=lease, **options) as client:
        for name in plays.JOBS, troubles.JOBS:
            jobs, deadline = client.jobs(name, None), now() + plays.PATIENCE
            while (stats := jobs.stats()).running + stats.waiting and now() < deadline:
                with contextlib.suppress(*MISSES), jobs.take(lease) as job:
                    journal.write("ran", job.id, now())
    journal.write("drained", now())
