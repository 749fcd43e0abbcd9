"""Conditions: waiting, notifying, and the lock around both."""

import asyncio
import time

import pytest

import dlock
from support.tasks import CROWD, until
from support.waiting import STEADY, eventually, takes, throughout


@pytest.fixture
def condition(lock):
    return lock.condition()


def wait(condition, *args, **how):
    """Gives the token that it came back with, or False."""
    with condition as grant:
        return condition.wait(*args, **how) and grant.token


def notify(condition, n=1):
    with condition:
        condition.notify(n)


def test_wait_gives_up_every_hold_and_takes_them_back(lock, condition, rival, actor):
    owner = actor()
    for _ in range(3):
        owner(condition.acquire)
    grant = owner(lambda: lock.grant)
    before, waiter = grant.token, owner.start(condition.wait)
    with rival as between:
        info = rival.info()
        assert (rival.queue_length(), info.waiters, list(info.conditions)) == (0, [], ["default"])
        assert (grant.valid, grant.lost.is_set(), condition.locked()) == (False, False, True)
        rival.condition().notify()
        assert (rival.queue_length(), condition.queue_length(), waiter.done()) == (1, 0, False)
    assert waiter.result() is True
    assert before < between.token < grant.token
    assert grant.valid
    assert owner(lambda: (lock.hold_count, lock.grant, lock.token)) == (3, grant, grant.token)
    assert [(party.count, party.token) for party in rival.info().holders] == [(3, grant.token)]
    for _ in range(3):
        owner(condition.release)
    assert not condition.locked()


@pytest.mark.fair
def test_whoever_gets_the_lock_from_a_waiter_finds_it_listed(condition, rival, enqueue):
    with condition:
        notifier = enqueue(rival, notify, rival.condition())
        assert condition.wait()
    notifier.result()


@pytest.mark.parametrize("ending", ["timeout", "interrupt"])
def test_a_wait_that_ends_early_still_waits_for_the_lock(lock, condition, rival, actor, ending):
    owner, interrupt = actor(), dlock.Interrupt()
    owner(lambda: lock.acquire() and lock.acquire())

    def take_over():
        rival.acquire()
        return rival.token

    other = actor()
    theirs = other.start(take_over)
    # Old enough to be handed the lock, whatever the mode.
    eventually(lambda: [party.age > 0.1 for party in rival.info().waiters], [True])
    waiter = owner.start(condition.wait, 0.05 if ending == "timeout" else None, interrupt=interrupt)
    token = theirs.result()
    if ending == "interrupt":
        interrupt.set()
    eventually(lambda: (condition.queue_length(), rival.queue_length()), (0, 1))
    assert not waiter.done()
    other(rival.release)
    if ending == "timeout":
        assert waiter.result() is False
    else:
        with pytest.raises(dlock.Interrupted):
            waiter.result()
    assert owner(lambda: (lock.hold_count, lock.token > token)) == (2, True)


@pytest.mark.nonfair
@pytest.mark.parametrize("timeout", [0, -1, -5, 0.05])
def test_a_notify_is_not_remembered_and_a_negative_timeout_is_zero(lock, condition, timeout):
    with condition, takes(at_least=timeout):
        condition.notify()
        condition.notify_all()
        assert condition.wait(timeout) is False
        assert (lock.hold_count, condition.queue_length()) == (1, 0)


def test_notify_moves_exactly_n_oldest_first(condition, rival, enqueue):
    waiters = [enqueue(condition, wait, condition) for _ in range(6)]
    theirs = rival.condition()
    for n, moved in ((0, 0), (1, 1), (2, 3)):
        notify(theirs, n)
        assert all(waiter.result() for waiter in waiters[:moved])
        assert theirs.queue_length() == 6 - moved
        assert not any(waiter.done() for waiter in waiters[moved:])
    notify(theirs, 10)
    tokens = [waiter.result() for waiter in waiters]
    assert tokens == sorted(set(tokens))


@pytest.mark.fair
def test_the_notified_queue_behind_those_who_wait_for_the_lock(lock, condition, rival, enqueue):
    def visit():
        with lock as grant:
            return grant.token

    notified = enqueue(condition, wait, condition)
    with rival:
        before = enqueue(rival, visit)
        rival.condition().notify()
        after = enqueue(rival, visit)
    assert before.result() < notified.result() < after.result()


@pytest.mark.nonfair
def test_each_name_has_its_own_list(client, lock, enqueue):
    names = ["default", "Default", "a b", "a%20b", "state", "{🔒}:\n"]
    waiters = [enqueue(c, wait, c) for c in map(lock.condition, names)]
    notify(client.lock("another").condition())
    for n, name in enumerate(names):
        listed = {name: len(parties) for name, parties in lock.info().conditions.items()}
        assert listed == dict.fromkeys(names[n:], 1)
        with (same := client.rwlock("name").write.condition(name)):
            same.notify_all()
        assert waiters[n].result()
    assert lock.info().conditions == {}


@pytest.mark.nonfair
def test_only_the_holder_may_wait_or_notify(client, condition, actor):
    other = actor()
    for held_by_another in (False, True):
        if held_by_another:
            other(condition.acquire)
        for call in (condition.wait, condition.notify, condition.notify_all):
            with pytest.raises(dlock.NotOwnerError):
                call()
    assert not hasattr(client.rwlock("name").read, "condition")


def test_a_wait_that_could_not_free_the_lock_is_a_deadlock(connect):
    rwlock = connect().rwlock("both")
    here, there = (connect().lock("shared", owner="job-42") for _ in range(2))
    for lock, also in ((rwlock.write, rwlock.read), (here, there)):
        with lock as grant, also:
            with pytest.raises(dlock.DeadlockError):
                lock.condition().wait()
            assert (grant.valid, lock.condition().queue_length()) == (True, 0)
        assert not lock.locked()


@pytest.mark.nonfair
def test_an_explicit_owner_waits_and_comes_back(client, rival, enqueue):
    lock = client.lock("name", owner="job-42")
    waiter = enqueue(lock.condition(), lambda: lock.acquire() and lock.condition().wait())
    notify(rival.condition())
    assert waiter.result()
    assert [party.owner for party in rival.info().holders] == ["job-42"]
    lock.release()
    assert not rival.locked()


@pytest.mark.nonfair
def test_wait_for_gives_the_predicates_value(condition, rival, enqueue):
    box, looks = [], []

    def take():
        with condition:
            return condition.wait_for(lambda: looks.append(1) or box[:])

    waiter = enqueue(condition, take)
    notify(rival.condition())
    eventually(lambda: (len(looks), condition.queue_length()), (2, 1))
    box.append("item")
    notify(rival.condition())
    assert waiter.result() == take() == ["item"]
    with condition:
        assert condition.wait_for(list, 0.01) == []


@pytest.mark.fair
def test_wait_for_keeps_one_deadline(condition, rival, spawn):
    def never():
        with condition, takes(at_least=0.3):
            return condition.wait_for(lambda: False, 0.3)

    waiter = spawn(never)
    eventually(lambda: notify(rival.condition()) or waiter.done())
    assert waiter.result() is False


@pytest.mark.nonfair
def test_a_notify_is_not_lost_to_a_waiter_that_is_timing_out(condition, rival, enqueue, actor):
    hasty, theirs = actor(), rival.condition()
    for n in range(12):
        hasty(condition.acquire)
        first = hasty.start(lambda: (condition.wait(0.03), condition.release())[0])
        start = time.monotonic()
        second = actor().start(wait, theirs)
        eventually(lambda f=first: theirs.queue_length() == (1 if f.done() else 2))
        with theirs:
            time.sleep(max(0, start + 0.027 + n / 2000 - time.monotonic()))
            theirs.notify()
        if first.result():
            assert (theirs.queue_length(), second.done()) == (1, False)
            notify(theirs)
        assert second.result()


def test_a_waiter_interrupted_after_its_notify_passes_it_on(condition, rival, enqueue):
    interrupt = dlock.Interrupt()
    first = enqueue(condition, wait, condition, interrupt=interrupt)
    second, third = (enqueue(condition, wait, condition) for _ in range(2))
    with rival:
        rival.condition().notify()
        interrupt.set()
        throughout(0.1, lambda: not first.done())
    with pytest.raises(dlock.Interrupted):
        first.result()
    assert second.result()
    assert (condition.queue_length(), third.done()) == (1, False)


@pytest.mark.nonfair
def test_a_timeout_after_the_notify_does_not_undo_it(condition, rival, enqueue):
    waiter = enqueue(condition, wait, condition, STEADY)
    with rival:
        rival.condition().notify()
        throughout(STEADY, lambda: not waiter.done())
    assert waiter.result()


async def test_an_async_predicate_and_a_notify_that_is_not_awaited(aclient):
    condition, box = aclient.lock("name").condition(), []

    async def filled():
        await asyncio.sleep(0)
        return box

    async def take():
        async with condition:
            return await condition.wait_for(filled)

    waiters = [asyncio.create_task(take()) for _ in range(3)]
    await until(condition.queue_length, 3)
    box.append("item")
    for call, left in ((condition.notify, 2), (condition.notify_all, 0)):
        await condition.acquire()
        call()
        condition.release()
        await until(lambda: sum(not waiter.done() for waiter in waiters), left)
        assert await condition.queue_length() == left
    assert await asyncio.gather(*waiters) == [["item"]] * 3


async def test_notifying_a_crowd(aclient, fair):
    lock = aclient.lock("name", fair=fair)
    condition, arrived, woken = lock.condition(), [], []

    async def sleeper(n):
        async with condition:
            arrived.append(n)
            assert await condition.wait()
            woken.append(n)

    tasks = [asyncio.create_task(sleeper(n)) for n in range(CROWD)]
    await until(condition.queue_length, CROWD)
    async with condition:
        await condition.notify(CROWD - 20)
        assert (await lock.queue_length(), await condition.queue_length()) == (CROWD - 20, 20)
        await condition.notify_all()
    await asyncio.gather(*tasks)
    assert woken == arrived


def test_a_close_during_a_wait_is_told_as_a_loss(client, connect, actor):
    lost, waiter = [], actor()
    lock = client.lock("name", on_lost=lost.append)
    waiter(lock.acquire)
    wait = waiter.start(lock.condition().wait)
    eventually(connect().lock("name").condition().queue_length, 1)
    client.close()
    with pytest.raises(dlock.ClientClosed):
        wait.result()
    eventually(lambda: len(lost), 1)
    with pytest.raises(dlock.LockLostError):
        waiter(lock.release)
