"""Conditions whose waiters die, freeze or are cancelled, and whose requests go astray."""

import asyncio
import signal

import pytest

import dlock
from primitives.test_condition import notify, wait
from support.kinds import census
from support.tasks import CROWD, Saboteur, every_turn, survive, until
from support.waiting import BRIEF, LONG, SLACK, STEADY, eventually, takes, throughout

WAIT = """
condition = client.lock("name", lease=L).condition()
with condition as grant:
    outcome = condition.wait(), grant.valid
outcome
"""


@pytest.fixture
def theirs(stage):
    """The condition, through a threaded client that meets no faults."""
    return stage.connect(flavor="threads").lock("name", fair=True).condition()


@pytest.fixture
def condition(connect, proxy):
    return connect(proxy.url).lock("name", fair=True).condition()


@pytest.mark.threads
def test_a_notify_is_not_spent_on_a_crowd_of_the_dead(worker, theirs, enqueue):
    crowd = worker()
    crowd.start(
        """
        import asyncio
        condition = dlock.asyncio.Client(url, namespace=namespace, lease=L).lock("name").condition()
        async def wait():
            async with condition:
                await condition.wait()
        async def main():
            await asyncio.gather(*(wait() for _ in range(n)))
        asyncio.run(main())
        """,
        n=CROWD,
        L=LONG,
    )
    eventually(theirs.queue_length, CROWD)
    first, second = (enqueue(theirs, wait, theirs) for _ in range(2))
    crowd.kill()
    notify(theirs)
    assert first.result()
    throughout(0.1, lambda: not second.done())


def test_a_waiter_that_redis_forgot_wakes_with_the_lock(worker, theirs, enqueue):
    frozen = worker()
    forgotten = frozen.start(WAIT, L=STEADY)
    eventually(theirs.queue_length, 1)
    live = enqueue(theirs, wait, theirs)
    frozen.pause()
    eventually(theirs.queue_length, 1)
    with theirs:
        theirs.notify()
        frozen.resume()
        throughout(0.2, lambda: not forgotten.done())
    assert live.result()
    assert forgotten.result() == (True, True)


@pytest.mark.threads
def test_ctrl_c_comes_back_with_the_lock(worker, client, theirs):
    user = worker()
    user("import signal; _ = signal.signal(signal.SIGINT, signal.default_int_handler)")
    user("lock = client.lock('name'); lock.acquire(); lock.acquire()")
    waiter = user.start("lock.condition().wait()")
    with theirs:
        user.signal(signal.SIGINT)
        eventually(client.lock("name").queue_length, 1)
        assert not waiter.done()
    with pytest.raises(KeyboardInterrupt):
        waiter.result()
    assert (user("lock.hold_count"), census(client, "name")) == (2, (1, 0))


def test_a_notifier_that_dies_holding_costs_its_lease(connect, theirs, enqueue):
    waiter = enqueue(theirs, wait, theirs)
    doomed = connect().lock("name", lease=STEADY, renew=False).condition()
    with takes(at_most=STEADY + SLACK):
        doomed.acquire()
        doomed.notify()
        assert waiter.result()


def test_a_lost_holder_can_neither_notify_nor_wait(client, theirs, enqueue):
    waiter = enqueue(theirs, wait, theirs)
    lock = client.lock("name", lease=BRIEF, renew=False)
    lock.acquire()
    eventually(lock.locked, False)
    for call in (lock.condition().notify, lock.condition().wait):
        with pytest.raises(dlock.LockLostError):
            call()
    assert (theirs.queue_length(), waiter.done()) == (1, False)


def test_a_dropped_reply_of_notify_wakes_one(condition, theirs, proxy, enqueue):
    waiters = [enqueue(theirs, wait, theirs) for _ in range(4)]
    with condition:
        for n, left in ((1, 3), (2, 1)):
            trap = proxy.drop_reply()
            condition.notify(n)
            trap.wait()
            assert theirs.queue_length() == left
    assert all(waiter.result() for waiter in waiters[:3])
    assert not waiters[3].done()


@pytest.mark.parametrize("method", ["notify", "notify_all"])
@pytest.mark.parametrize("held", [False, True], ids=["after release", "in the next hold"])
def test_a_late_copy_of_notify_wakes_nobody(condition, theirs, proxy, enqueue, method, held):
    first = enqueue(theirs, wait, theirs)
    with condition:
        trap = proxy.hold_request(cut=True)
        getattr(condition, method)()
    assert first.result()
    enqueue(theirs, wait, theirs)
    if held:
        condition.acquire()
    trap.deliver()
    assert theirs.queue_length() == 1


def test_a_late_copy_of_wait_does_not_give_the_lock_up_again(condition, theirs, proxy, actor):
    owner = actor()
    owner(condition.acquire)
    eventually(lambda: proxy.connections("subscriber"))
    owner(condition.wait, 0)  # Leaves the client subscribed, so the trap gets the wait itself.
    trap = proxy.hold_request(cut=True)
    waiter = owner.start(condition.wait)
    notify(theirs)
    assert waiter.result()
    trap.deliver()
    assert (theirs.locked(), theirs.queue_length()) == (True, 0)
    owner(condition.release)


def test_a_notify_before_the_reply_of_wait_is_not_missed(condition, theirs, proxy, actor):
    owner = actor()
    owner(condition.acquire)
    proxy.stall("command")
    waiter = owner.start(condition.wait)
    eventually(lambda: proxy.cut("command") or proxy.heal() or theirs.queue_length())
    proxy.stall()
    notify(theirs)
    proxy.cut()
    proxy.heal()
    assert waiter.result()
    assert theirs.queue_length() == 0


def test_notify_prefers_listeners_and_falls_back_on_the_rest(
    condition, theirs, proxy, enqueue, server, namespace
):
    deaf = [enqueue(theirs, wait, condition) for _ in range(2)]
    listener = enqueue(theirs, wait, theirs)
    listening = len(server.channels(namespace))
    proxy.refuse("subscriber")
    eventually(lambda: len(server.channels(namespace)) < listening)
    notify(theirs)
    assert listener.result()
    notify(theirs)
    proxy.heal()
    assert deaf[0].result()
    eventually(theirs.queue_length, 1)
    throughout(0.2, lambda: not deaf[1].done())
    notify(theirs)
    assert deaf[1].result()


def test_a_wait_fails_with_its_grant_lost_if_redis_stays_down(connect, theirs, proxy, actor):
    lock, owner = connect(proxy.url, lease=STEADY).lock("name"), actor()
    grant = owner(lambda: lock.acquire() and lock.grant)
    waiter = owner.start(lock.condition().wait)
    eventually(theirs.queue_length, 1)
    proxy.refuse()
    with pytest.raises(dlock.UnavailableError):
        waiter.result()
    assert (grant.valid, owner(lock.owned)) == (False, False)
    eventually(grant.lost.is_set)
    with pytest.raises(dlock.LockLostError):
        owner(lock.release)


@pytest.mark.parametrize("times", [1, 2], ids=["once", "twice"])
async def test_cancellation_at_every_turn(stage, aclient, fair, times):
    other = stage.connect(flavor="asyncio").raw

    async def attempt(name, nth, lag):
        lock, theirs = aclient.lock(name, fair=fair), other.lock(name, fair=fair).condition()

        async def bystander():
            async with theirs:
                listed.set()
                return await theirs.wait()

        async def notifier():
            await listed.wait()
            async with theirs:
                await theirs.notify()

        async with asyncio.TaskGroup() as group:
            async with lock as grant, lock:
                listed = asyncio.Event()
                second, notified = group.create_task(bystander()), group.create_task(notifier())
                victim = Saboteur(lock.condition().wait(), nth, lag, times)
                cancelled = await survive(victim)
                assert (lock.hold_count, grant.valid) == (2, True)
                assert [(p.count, p.token) for p in (await lock.info()).holders] == [
                    (2, grant.token)
                ]
            await notified
            # The one notify went to the victim, or else to the bystander, at once or passed on.
            if not cancelled:
                assert await theirs.queue_length() == 1
                async with theirs:
                    await theirs.notify()
            await until(second.done)
        assert (await lock.locked(), await theirs.queue_length()) == (False, 0)
        return victim.reached

    await every_turn(attempt)


def test_a_resent_wait_whose_hold_was_gone_is_a_loss_and_no_wake_up(
    connect, proxy, server, namespace
):
    lock = connect(proxy.url).lock("name")
    lock.acquire()
    lock.condition().wait(0)  # subscribes, so that no recheck finds the loss first
    server.redis.delete(f"{namespace}:{{name}}")
    trap = proxy.drop_reply(lambda command: b'"from":' in b"".join(command[3:]))
    with pytest.raises(dlock.LockLostError, match="when the wait began"):
        lock.condition().wait()
    trap.wait()


async def test_a_cancellation_stays_one_when_the_wait_finds_its_hold_gone(
    stage, proxy, server, namespace
):
    lock, grants = stage.connect(proxy.url, flavor="asyncio").raw.lock("name"), []

    async def waiter():
        async with lock as grant:
            grants.append(grant)
            await lock.condition().wait(0)
            server.redis.delete(f"{namespace}:{{name}}")
            traps.append(proxy.drop_reply(lambda c: b'"from":' in b"".join(c[3:]), cut=False))
            await lock.condition().wait()

    traps, task = [], asyncio.create_task(waiter())
    await until(lambda: traps and traps[0].sprung.is_set())
    task.cancel()
    with pytest.raises(asyncio.CancelledError):
        await task
    assert grants[0].lost.is_set()
