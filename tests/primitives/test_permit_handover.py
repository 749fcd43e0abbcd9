"""Permits that one thread or task acquires, and another releases with `release(grant=...)`."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import dlock
from support.tasks import until
from support.waiting import PATIENCE, STEADY, throughout


@pytest.fixture
def other(stage):
    """A threaded client that meets no faults."""
    return stage.connect(flavor="threads")


def semaphore_of(client, permits=1, **options):
    return client.semaphore("name", permits, fair=True, **options)


def test_a_worker_returns_the_very_permit_that_it_was_handed(client, actor):
    semaphore, grants = semaphore_of(client, 3), []
    for _ in range(3):
        semaphore.acquire()
        grants.append(semaphore.grant)
    actor()(semaphore.release, grant=grants[1])
    assert ([grant.valid for grant in grants], semaphore.available()) == ([True, False, True], 1)
    with pytest.raises(dlock.NotOwnerError):
        actor()(semaphore.release, grant=grants[1])
    assert semaphore.available() == 1


def test_a_permit_outlives_its_dispatcher(client, actor):
    semaphore, dispatcher = semaphore_of(client, lease=STEADY), actor()
    grant = dispatcher(semaphore.hold().__enter__)
    dispatcher.end()
    throughout(STEADY + 0.1, lambda: grant.valid)
    semaphore.release(grant=grant)
    assert semaphore.available() == 1


def test_a_worker_whose_permit_was_lost_frees_no_other(client, other, actor):
    semaphore = semaphore_of(client)
    lost = semaphore.hold().__enter__()
    other.break_lock("name")
    fresh = semaphore.hold().__enter__()
    with pytest.raises(dlock.LockLostError):
        actor()(semaphore.release, grant=lost)
    assert (fresh.valid, semaphore.available()) == (True, 0)


def test_a_pool_runs_no_more_jobs_than_there_are_permits(client):
    def job(grant):
        running.append(grant)
        time.sleep(0.002)
        seen = len(running), grant.valid
        running.remove(grant)
        semaphore.release(grant=grant)
        return seen

    semaphore, running = semaphore_of(client, 3), []
    with ThreadPoolExecutor(8) as pool:
        jobs = [pool.submit(job, semaphore.hold(PATIENCE).__enter__()) for _ in range(50)]
    assert {job.result() for job in jobs} <= {(1, True), (2, True), (3, True)}
    assert semaphore.available() == 3


async def test_a_done_callback_may_return_the_permit(aclient):
    semaphore = semaphore_of(aclient)
    for _ in range(3):
        assert await semaphore.acquire(timeout=PATIENCE)
        job = asyncio.create_task(asyncio.sleep(0))
        job.add_done_callback(lambda _, grant=semaphore.grant: semaphore.release(grant=grant))
    await until(semaphore.available, 1)
