"""Notifies that are still on their way when the hold ends, or that outrun one script's steps."""

import asyncio

import pytest

from support.tasks import CROWD, until
from support.waiting import eventually


async def sleepers(condition, count):
    async def sleep():
        async with condition:
            return await condition.wait()

    tasks = []
    for n in range(count):
        tasks.append(asyncio.create_task(sleep()))
        await until(condition.queue_length, n + 1)
    return tasks


async def test_a_booked_notify_precedes_the_owners_next_acquire(aclient):
    condition = aclient.lock("name").condition()
    (sleeper,) = await sleepers(condition, 1)
    await condition.acquire()
    condition.notify()
    condition.release()
    async with condition:
        assert await condition.queue_length() == 0
    assert await sleeper


async def test_close_sends_all_of_a_booked_notify_before_it_releases(stage, start_server):
    url = start_server().url  # a new server, which has yet to be sent the script
    theirs, ours = (stage.connect(url, flavor="asyncio").raw for _ in range(2))
    tasks = await sleepers(theirs.lock("name").condition(), CROWD)
    condition = ours.lock("name").condition()
    await condition.acquire()
    notifying, releasing = condition.notify_all(), condition.release()
    notifying.close()
    releasing.close()
    await ours.aclose()
    assert all(await asyncio.gather(*tasks))


@pytest.mark.threads
def test_notify_gets_past_exactly_one_scripts_worth_of_dead_waiters(
    connect, proxy, worker, server, namespace
):
    doomed = worker()
    doomed("""
        condition = client.lock("name").condition()

        def sleep():
            with condition:
                condition.wait()

        sleepers = [spawn(sleep) for _ in range(100)]
    """)
    condition = connect(proxy.url).lock("name").condition()
    eventually(condition.queue_length, 100)
    doomed.kill()
    eventually(lambda: not server.channels(namespace))
    with condition:
        before = proxy.scripts()
        condition.notify()
        assert proxy.scripts() - before < 10
