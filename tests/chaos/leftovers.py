"""Takes the jobs that the workers have left, so that one that never shows is known to be lost."""

import contextlib
from time import monotonic as now

import dlock

from .plays import JOBS, PATIENCE

MISSES = dlock.AcquireTimeout, dlock.LockLostError, dlock.UnavailableError


def drain(url, lease, options, journal):
    with dlock.Client(url, lease=lease, **options) as client:
        jobs, deadline = client.jobs(JOBS, None), now() + PATIENCE
        while (stats := jobs.stats()).running + stats.waiting and now() < deadline:
            with contextlib.suppress(*MISSES), jobs.take(lease) as job:
                journal.write("ran", job.id, now())
    journal.write("drained", now())
