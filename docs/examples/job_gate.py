"""At most two jobs per tenant across three processes, in arrival order: a fair semaphore.

    DLOCK_URL=redis://localhost:6379 python docs/examples/job_gate.py

Each process has a dispatcher per tenant, which waits for a permit and hands it to a pool thread
with the job. So a busy tenant's backlog takes up no pool thread, and delays no other tenant.
"""

import itertools
import math
import time
import uuid
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from dataclasses import dataclass

import dlock

PROCESSES, LIMIT = 3, 2
BACKLOG = {"acme": 8, "globex": 2}  # jobs in each process

client = dlock.Client(namespace="examples")


@dataclass
class Job:
    """Its times come from one machine's monotonic clock, and serve only the checks at the end."""

    tenant: str
    arrived: float
    queued: float = math.inf
    place: int = 0
    token: int = 0
    started: float = 0.0
    ended: float = 0.0

    def on_queued(self, place):
        self.place, self.queued = place, time.monotonic()


def work(job, gate, grant):
    try:
        job.token, job.started = grant.token, time.monotonic()
        time.sleep(0.03)
        job.ended = time.monotonic()
        return job
    finally:
        gate.release(grant=grant)  # This job's permit, and not one that another still uses.


def dispatch(run, tenant, pool):
    gate, futures = client.semaphore(f"jobs:{run}:{tenant}", LIMIT, fair=True), []
    for _ in range(BACKLOG[tenant]):
        job = Job(tenant, arrived=time.monotonic())
        gate.acquire(on_queued=job.on_queued)
        futures.append(pool.submit(work, job, gate, gate.grant))
    return [future.result() for future in futures]


def process(run):
    client.barrier(f"start:{run}", PROCESSES).wait()
    with ThreadPoolExecutor(LIMIT * len(BACKLOG)) as pool, ThreadPoolExecutor() as dispatchers:
        batches = dispatchers.map(lambda tenant: dispatch(run, tenant, pool), BACKLOG)
        return list(itertools.chain(*batches))


def main():
    with ProcessPoolExecutor(PROCESSES) as processes:
        done = list(itertools.chain(*processes.map(process, [uuid.uuid4().hex] * PROCESSES)))
    for tenant, backlog in BACKLOG.items():
        jobs = [job for job in done if job.tenant == tenant]
        peak = max(sum(a.started <= b.started < a.ended for a in jobs) for b in jobs)
        assert len(jobs) == backlog * PROCESSES
        assert peak <= LIMIT
        assert all(a.token < b.token for a in jobs for b in jobs if a.queued < b.arrived)
        longest = max(job.place for job in jobs)
        print(f"{tenant}: {len(jobs)} jobs in order, {peak} at once, up to {longest} in line")


if __name__ == "__main__":
    main()
