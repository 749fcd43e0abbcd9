"""Locks in Celery tasks, for the prefork and the threads pool.

export DLOCK_URL=redis://localhost:6379 CELERY_BROKER_URL=redis://localhost:6379/1
cd docs/examples/frameworks
celery -A celery_app worker
celery -A celery_app call celery_app.sync_account --args '[42]'
"""

import os
import time
import uuid

from celery import Celery

import dlock

broker = os.environ["CELERY_BROKER_URL"]
app = Celery("celery_app", broker=broker, backend=broker)

# Made before the fork, which is safe: each child gets connections and owners of its own.
locks = dlock.Client(namespace="examples")

# A waiting task takes up a slot of the pool, so after a while it goes back to the broker.
RETRY = {"autoretry_for": [dlock.AcquireTimeout], "retry_backoff": True, "max_retries": None}


def work(grant, seconds):
    start = time.time()
    time.sleep(seconds)
    return {"token": grant.token, "start": start, "end": time.time()}


@app.task(**RETRY)
def sync_account(account, seconds=0.0):
    # The owner is the pool's thread, which outlives the task. A hold left behind would be renewed
    # for ever, and the thread's next task would re-enter it. `with` leaves none, even when a soft
    # time limit strikes. After a hard one, the lease frees the lock.
    with locks.lock(f"account:{account}", fair=True).hold(timeout=30) as grant:
        return work(grant, seconds)


@app.task(**RETRY)
def run_job(tenant, seconds=0.0):
    # Permits belong to the handle, so each task makes its own.
    with locks.semaphore(f"jobs:{tenant}", 2, fair=True).hold(timeout=30) as grant:
        return work(grant, seconds)


def export_lock(report, owner):
    # Not renewed: the process that acquires may end first, and must not keep the lock alive if the
    # next task never runs. So the lease has to cover that task's wait in the broker.
    return locks.lock(f"export:{report}", owner=owner, renew=False, lease=600)


@app.task
def start_export(report, queue="celery"):
    """Acquires here, and has another task release. Returns that task's id, or None if busy."""
    owner = uuid.uuid4().hex  # Not the task's id: a redelivered copy would share it, and re-enter.
    lock = export_lock(report, owner)
    if not lock.acquire(blocking=False):
        return None
    try:
        return finish_export.apply_async([report, owner, lock.token], queue=queue).id
    except BaseException:
        lock.release()
        raise


@app.task
def finish_export(report, owner, token):
    lock = export_lock(report, owner)
    lock.extend()  # Raises if the lease ran out meanwhile, where `acquire` would start afresh.
    try:
        return f"exported {report} with token {token}"
    finally:
        lock.release()
