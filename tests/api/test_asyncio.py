"""What only asyncio has, written as its users would write it."""

import asyncio
import inspect
import logging
import threading
import time

import pytest

import dlock
import dlock.asyncio
from support.tasks import until
from support.waiting import BRIEF, LONG, PATIENCE, SLACK


async def test_the_owner_is_the_task_that_called_acquire(aclient):
    lock = aclient.lock("name")
    assert await asyncio.wait_for(lock.acquire(), PATIENCE)
    assert await asyncio.create_task(lock.acquire())
    assert await asyncio.gather(lock.acquire()) == [True]
    assert lock.hold_count == 3
    await asyncio.wait_for(lock.release(), PATIENCE)
    await asyncio.shield(lock.release())
    await lock.release()
    assert not await lock.locked()


async def test_concurrent_calls_of_one_owner_add_up(aclient, fair):
    lock = aclient.lock("name", fair=fair)
    assert await asyncio.gather(*(lock.acquire() for _ in range(3))) == [True] * 3
    assert (lock.hold_count, (await lock.info()).holders[0].count) == (3, 3)
    await asyncio.gather(*(lock.release() for _ in range(3)))
    assert not await lock.locked()


async def test_a_child_task_is_another_owner(aclient):
    lock = aclient.lock("name")

    async def child():
        return lock.owned(), await lock.acquire(blocking=False)

    async with lock:
        assert await asyncio.create_task(child()) == (False, False)


async def test_hold_as_a_decorator(aclient):
    lock = aclient.lock("name")

    @lock.hold(timeout=PATIENCE)
    async def depth(n):
        return await depth(n - 1) if n else lock.hold_count

    assert (inspect.iscoroutinefunction(depth), depth.__name__) == (True, "depth")
    assert await asyncio.gather(depth(2), depth(0)) == [3, 1]
    assert not await lock.locked()


async def test_asyncios_own_timeouts_end_a_wait(aclient, rival, fair):
    lock = aclient.lock("name", fair=fair)
    with rival:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(lock.acquire(), 0.1)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.1), lock:
                pytest.fail("entered a busy lock")
    assert await lock.acquire(timeout=PATIENCE)
    assert (lock.hold_count, await lock.queue_length()) == (1, 0)


async def test_loss_can_be_awaited_and_on_lost_may_be_async(aclient):
    told = asyncio.Queue()

    async def on_lost(grant):
        await told.put(grant)

    await aclient.lock("name", lease=BRIEF, renew=False, on_lost=on_lost).acquire()
    grant = await asyncio.wait_for(told.get(), PATIENCE)
    assert isinstance(grant.lost, asyncio.Event)
    await asyncio.wait_for(grant.lost.wait(), PATIENCE)


@pytest.mark.nonfair
async def test_a_blocked_loop_cannot_keep_a_grant_valid(aclient, rival, spawn):
    lock = aclient.lock("name", lease=1)
    await lock.acquire()
    grant = lock.grant
    assert spawn(rival.acquire).result()  # Blocks the loop until the lease has run out.
    assert (grant.valid, lock.owned()) == (False, False)
    with pytest.raises(dlock.LockLostError):
        await lock.release()


async def test_a_thousand_tasks_need_no_thread(aclient):
    before, inside = set(threading.enumerate()), set()

    async def work(n):
        async with aclient.lock(str(n % 500), fair=n % 3 == 0):
            assert n % 500 not in inside
            inside.add(n % 500)
            await asyncio.sleep(0)
            inside.remove(n % 500)

    await asyncio.gather(*map(work, range(1000)))
    assert set(threading.enumerate()) <= before


@pytest.mark.parametrize("warm", [False, True], ids=["new client", "used client"])
async def test_a_timeout_holds_behind_a_patient_crowd_and_a_silent_server(stage, proxy, warm):
    lock = stage.connect(proxy.url, flavor="asyncio").raw.lock("name")
    assert not (warm and await lock.locked())
    proxy.blackhole()
    crowd = [asyncio.create_task(lock.locked()) for _ in range(1000)]
    for _ in range(2):  # by the second time, the crowd's retries wait longer than this call may
        await asyncio.sleep(0.2)
        start = time.monotonic()
        with pytest.raises(dlock.UnavailableError):
            await lock.acquire(timeout=0.1)
        assert time.monotonic() < start + 1.1 + 2 * SLACK
    for task in crowd:
        task.cancel()
    await asyncio.gather(*crowd, return_exceptions=True)


async def test_a_pause_of_the_loop_makes_nobody_resend(aclient, caplog):
    caplog.set_level(logging.DEBUG, "dlock")
    lock = aclient.lock("name")
    await asyncio.gather(*(lock.locked() for _ in range(20)))  # opens the connection
    caplog.clear()

    async def pause():
        await lock.locked()
        time.sleep(1.3)  # noqa: ASYNC251 (a collection, longer than Redis may be silent)

    await asyncio.gather(*(pause() if n == 7 else lock.locked() for n in range(100)))
    assert "retrying" not in caplog.text


def test_a_client_made_outside_the_loop_serves_one_loop_after_another(url, namespace):
    client = dlock.asyncio.Client(url, namespace=namespace, lease=LONG)
    lock, tokens = client.lock("name"), []

    async def follow():
        async with lock as grant:
            tokens.append(grant.token)

    async def main():
        async with lock as grant:
            follower = asyncio.create_task(follow())
            await until(lock.queue_length, 1)
            assert not follower.done()
            tokens.append(grant.token)
        await asyncio.wait_for(follower, PATIENCE)  # The lease is long, so it has to be woken.
        assert not await lock.locked()

    asyncio.run(main())
    asyncio.run(main())
    asyncio.run(client.aclose())
    assert len(tokens) == 4
    assert tokens == sorted(set(tokens))
