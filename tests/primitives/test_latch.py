"""The count-down latch."""

import asyncio
import time

import pytest

from support.kinds import census
from support.tasks import CROWD, Saboteur, every_turn, survive, until
from support.waiting import BRIEF, STEADY, eventually, takes, throughout


@pytest.fixture
def park(stage):
    watcher = stage.connect(flavor="threads")

    def park(latch):
        before, waiter = census(watcher, "name")[1], stage.spawn(latch.wait)
        eventually(lambda: census(watcher, "name")[1] > before)
        return waiter

    return park


def test_it_opens_at_zero_and_stays_open(client, connect, park):
    latch = client.latch("name", 2)
    waiters = [park(connect().latch("name", 2)) for _ in range(2)]
    assert (latch.count(), latch.count_down(), latch.count(), latch.wait(0)) == (2, 1, 1, False)
    assert not any(waiter.done() for waiter in waiters)
    assert latch.count_down() == 0
    assert [waiter.result() for waiter in waiters] == [True, True]
    assert (latch.count_down(), latch.count(), latch.wait(0), latch.wait()) == (0, 0, True, True)


def test_a_count_of_zero_is_open(client):
    latch = client.latch("name", 0)
    assert (latch.wait(), latch.count(), latch.count_down()) == (True, 0, 0)


@pytest.mark.parametrize("first", ["count_down", "wait"])
def test_the_first_request_that_writes_sets_the_count(client, park, first):
    assert client.latch("name", 7).count() == 7
    park(client.latch("name", 3)) if first == "wait" else client.latch("name", 4).count_down()
    assert (client.latch("name", 9).count(), client.latch("name", 1).count_down()) == (3, 2)


@pytest.mark.threads
def test_it_outlasts_its_clients_and_their_leases(connect):
    with connect(lease=BRIEF) as early:
        early.latch("open", 1).count_down()
        early.latch("half", 2).count_down()
    late = connect()
    throughout(2.5 * BRIEF, lambda: late.latch("open", 1).wait(0))
    assert late.latch("half", 2).count() == 1


@pytest.mark.threads
def test_the_ttl_runs_from_the_last_count_down_that_counted(client):
    latch = client.latch("name", 2, ttl=STEADY)
    latch.count_down()
    time.sleep(0.3)
    with takes(at_least=STEADY - 0.01):
        assert latch.count_down() == 0
        # Spare count-downs do not keep it.
        eventually(latch.count_down, 1)


@pytest.mark.threads
def test_late_waiters_do_not_keep_it_and_its_name_is_then_free(client):
    latch = client.latch("name", 1, ttl=BRIEF)
    latch.count_down()
    eventually(lambda: latch.wait(0), False)
    client.latch("other", 1, ttl=BRIEF).count_down()
    eventually(client.latch("other", 1).count, 1)
    assert client.lock("other").acquire()


def test_a_waiter_outlasts_the_ttl(client, park):
    latch = client.latch("name", 1, ttl=0.2)
    waiter = park(latch)
    throughout(0.4, lambda: not waiter.done())
    latch.count_down()
    assert waiter.result()


def test_delete_resets_it_and_its_waiters_go_on_waiting(client, park):
    latch = client.latch("name", 2)
    latch.delete()
    latch.count_down()
    waiter = park(latch)
    latch.delete()
    assert (latch.count(), latch.count_down()) == (2, 1)
    throughout(0.1, lambda: not waiter.done())
    latch.count_down()
    assert waiter.result()
    latch.delete()
    assert (latch.wait(0), latch.count()) == (False, 2)


def test_a_resent_count_down_counts_once(connect, proxy):
    latch, theirs = connect(proxy.url).latch("name", 4), connect().latch("name", 4)
    trap = proxy.drop_reply()
    assert latch.count_down() == 3
    trap.wait()
    late = proxy.hold_request(cut=True)
    assert latch.count_down() == 2
    assert latch.count_down() == 1
    late.deliver()
    assert theirs.count() == 1


def test_a_resend_counts_once_after_others_have_counted(connect, proxy, spawn):
    latch, trap = connect(proxy.url).latch("name", 4), proxy.hold_reply()
    first = spawn(latch.count_down)
    trap.wait()
    assert (latch.count_down(), connect().latch("name", 4).count_down()) == (2, 1)
    proxy.cut()
    first.result()
    assert latch.count() == 1


@pytest.mark.parametrize("late", ["count_down", "delete"])
def test_a_late_copy_does_not_touch_the_next_use(connect, proxy, late):
    latch = connect(proxy.url).latch("name", 3)
    latch.count_down()
    trap = proxy.hold_request(cut=True)
    getattr(latch, late)()
    latch.delete()
    latch.count_down()
    trap.deliver()
    assert latch.count() == 2


def test_a_waiter_frozen_past_its_lease_finds_it_open(worker, client):
    frozen = worker()
    waiter = frozen.start("connect(lease=L).latch('name', 2).wait()", L=STEADY)
    eventually(lambda: census(client, "name"), (0, 1))
    client.latch("name", 2).count_down()
    frozen.pause()
    eventually(lambda: census(client, "name"), (0, 0))
    assert client.latch("name", 2).count_down() == 0
    frozen.resume()
    assert waiter.result() is True


async def test_a_crowd_counts_down_and_a_crowd_is_let_through(aclient):
    async def waiting():
        return len((await aclient.lock("name").info()).waiters)

    latch = aclient.latch("name", CROWD)
    waiters = [asyncio.create_task(latch.wait()) for _ in range(CROWD)]
    await until(waiting, CROWD)
    left = await asyncio.gather(*(latch.count_down() for _ in range(CROWD)))
    assert sorted(left) == list(range(CROWD))
    assert all(await asyncio.gather(*waiters))
    assert await waiting() == 0


async def test_a_cancelled_waiter_leaves_nothing(aclient):
    async def attempt(name, nth, lag):
        async def waiters():
            return (await aclient.lock(name).info()).waiters

        latch = aclient.latch(name, 2)
        victim = Saboteur(latch.wait(), nth, lag, 2)
        task = asyncio.create_task(survive(victim))
        while not victim.over and not await waiters():
            pass
        assert await latch.count_down() == 1
        if victim.over:
            await until(waiters, [])
        await latch.count_down()
        await task
        return victim.reached

    await every_turn(attempt)
