"""The semaphore."""

import asyncio
import threading
import time

import pytest

import dlock
from support.tasks import CROWD, until
from support.waiting import BRIEF, SLACK, STEADY, eventually, takes, throughout


@pytest.fixture
def semaphore(client, fair):
    return client.semaphore("name", 3, fair=fair)


@pytest.fixture
def theirs(stage, fair):
    return stage.connect(flavor="threads").semaphore("name", 3, fair=fair)


def counts(semaphore):
    return [party.count for party in semaphore.info().holders]


def test_permits_are_counted_and_taken_all_or_nothing(semaphore, theirs):
    assert semaphore.acquire(permits=2)
    assert (semaphore.permits, semaphore.hold_count, semaphore.locked()) == (3, 2, False)
    assert not theirs.acquire(blocking=False, permits=2)
    assert not theirs.acquire(timeout=0.01, permits=2)
    assert (theirs.available(), theirs.hold_count) == (1, 0)
    with semaphore:
        assert (semaphore.hold_count, theirs.available(), theirs.locked()) == (3, 0, True)
        assert not semaphore.acquire(blocking=False), "it is not reentrant"
    semaphore.release(2)
    with semaphore.hold(permits=3):
        assert (counts(theirs), theirs.info().kind) == ([3], "semaphore")
    assert theirs.available() == 3


@pytest.mark.nonfair
def test_returning_permits_that_are_not_held_changes_nothing(client, semaphore):
    semaphore.acquire()
    for handle, permits in ((semaphore, 2), (client.semaphore("name", 3), 1)):
        with pytest.raises(dlock.NotOwnerError) as caught:
            handle.release(permits)
        assert isinstance(caught.value, ValueError)
    assert (semaphore.hold_count, semaphore.available()) == (1, 2)


@pytest.mark.nonfair
def test_release_takes_the_callers_newest_or_else_the_handles_oldest(client, actor):
    semaphore, other = client.semaphore("name", 9), actor()

    def take():
        return semaphore.hold().__enter__()

    grants = [other(take), other(take), take(), take(), other(take)]
    tokens = [grant.token for grant in grants]
    assert tokens == sorted(set(tokens))
    for gone in (3, 2, 0):
        assert grants[gone].valid
        semaphore.release()
        assert not grants[gone].valid
    semaphore.release(grant=grants[4])
    with pytest.raises(dlock.NotOwnerError):
        semaphore.release(grant=grants[4])
    assert [party.token for party in semaphore.info().holders] == [tokens[1]]


@pytest.mark.nonfair
def test_a_release_may_split_a_grant_or_span_several(semaphore):
    semaphore.acquire(permits=2)
    grant = semaphore.grant
    semaphore.acquire()
    semaphore.release(2)
    assert (counts(semaphore), grant.valid) == ([1], True)
    semaphore.release()
    assert (semaphore.available(), grant.valid) == (3, False)


def test_a_partial_release_admits_as_many_as_fit(semaphore, theirs, enqueue):
    theirs.acquire(permits=3)
    waiters = [enqueue(theirs, semaphore.acquire) for _ in range(3)]
    theirs.release(2)
    assert all(waiter.result() for waiter in waiters[:2])
    assert (theirs.available(), theirs.queue_length(), waiters[2].done()) == (0, 1, False)


@pytest.mark.fair
@pytest.mark.parametrize("gives_up", [False, True], ids=["served", "gives up"])
def test_a_large_request_at_the_head_is_not_overtaken(semaphore, theirs, enqueue, gives_up):
    interrupt = dlock.Interrupt()
    theirs.acquire()
    large = enqueue(theirs, semaphore.acquire, permits=3, interrupt=interrupt)
    small = [enqueue(theirs, semaphore.acquire) for _ in range(2)]
    assert not theirs.acquire(blocking=False)
    assert [party.count for party in theirs.info().waiters] == [3, 1, 1]
    if gives_up:
        interrupt.set()
    else:
        theirs.release()
        assert large.result()
        assert theirs.queue_length() == 2
        semaphore.release(3)
    assert all(waiter.result() for waiter in small)


@pytest.mark.nonfair
def test_small_requests_cannot_starve_a_large_one(semaphore, theirs, spawn):
    stop = threading.Event()

    def churn():
        while not stop.is_set():
            with theirs:
                time.sleep(0.005)

    churners = [spawn(churn) for _ in range(3)]
    try:
        eventually(theirs.locked)
        with semaphore.hold(10, permits=3):
            pass
    finally:
        stop.set()
    for churner in churners:
        churner.result()


@pytest.mark.parametrize("room", [0, 2])
def test_max_queue_refuses_waiters_beyond_it(client, enqueue, fair, room):
    semaphore = client.semaphore("name", 1, fair=fair, max_queue=room)
    semaphore.acquire()
    waiters = [enqueue(semaphore, semaphore.acquire) for _ in range(room)]
    for how in ({}, {"timeout": 60}):
        with pytest.raises(dlock.QueueFull):
            semaphore.acquire(**how)
    assert (semaphore.acquire(blocking=False), semaphore.queue_length()) == (False, room)
    if waiters:
        semaphore.release()
        assert waiters[0].result()
        enqueue(semaphore, semaphore.acquire)


def test_each_request_brings_its_own_limit(client):
    old, new = client.semaphore("name", 1), client.semaphore("name", 3)
    assert old.acquire()
    assert new.acquire(permits=2)
    assert (old.available(), new.available()) == (0, 0)
    old.release()
    assert (old.acquire(blocking=False), new.available()) == (False, 1)


def test_any_client_may_return_an_explicit_owners_permits(connect):
    with connect() as starter:
        taken = starter.semaphore("name", 3, owner="job-42", renew=False)
        assert taken.acquire(permits=2)
        assert taken.acquire()
    semaphore = connect().semaphore("name", 3, owner="job-42")
    with pytest.raises(dlock.NotOwnerError):
        connect().semaphore("name", 3, owner="job-43").release()
    semaphore.release(2)
    with pytest.raises(dlock.NotOwnerError):
        semaphore.release(2)
    assert semaphore.available() == 2
    semaphore.release()
    assert semaphore.available() == 3


@pytest.mark.fair
def test_only_a_dead_holders_permits_return(worker, semaphore, theirs, enqueue):
    holder = worker()
    holder("s = client.semaphore('name', 3, lease=L); s.acquire(permits=2)", L=STEADY)
    theirs.acquire()
    waiters = [enqueue(theirs, semaphore.acquire) for _ in range(3)]
    with takes(at_most=STEADY + SLACK):
        holder.kill()
        assert all(waiter.result() for waiter in waiters[:2])
    throughout(0.1, lambda: not waiters[2].done())
    assert (counts(theirs), theirs.grant.valid) == ([1, 1, 1], True)


@pytest.mark.nonfair
def test_an_expired_permit_released_late_frees_nothing(client, theirs):
    late = client.semaphore("name", 3, lease=BRIEF, renew=False)
    late.acquire(permits=2)
    theirs.acquire(permits=3)
    with pytest.raises(dlock.LockLostError):
        late.release(2)
    assert (late.hold_count, theirs.available(), counts(theirs)) == (0, 0, [3])


@pytest.mark.nonfair
@pytest.mark.parametrize("owner", [None, "job-42"])
@pytest.mark.parametrize("fault", ["dropped reply", "late copy"])
def test_a_resent_request_has_one_effect(connect, theirs, proxy, fault, owner):
    taker, traps = connect(proxy.url).semaphore("name", 3, owner=owner), []
    giver = connect(proxy.url).semaphore("name", 3, owner=owner) if owner else taker
    steps = [(lambda: taker.acquire(permits=3), 0), (giver.release, 1), (giver.release, 2)]
    for call, available in [*steps, (taker.acquire, 1)]:
        traps += [proxy.hold_request(cut=True) if fault == "late copy" else proxy.drop_reply()]
        call()
        traps[-1].wait()
        assert theirs.available() == available
    if fault == "late copy":
        for trap in traps:
            trap.deliver()
            assert theirs.available() == 1


def test_the_limit_holds_under_contention(connect, spawn, fair):
    room = threading.Semaphore(3)

    def work(semaphore, permits):
        for _ in range(15):
            with semaphore.hold(permits=permits):
                assert all(room.acquire(blocking=False) for _ in range(permits)), "over the limit"
                time.sleep(0.001)
                room.release(permits)

    handles = [connect().semaphore("name", 3, fair=fair) for _ in range(2)]
    for job in [spawn(work, handle, permits) for handle in handles for permits in (1, 2, 3)]:
        job.result(45)
    assert (handles[0].available(), handles[0].queue_length()) == (3, 0)


async def test_one_release_admits_a_crowd(aclient, fair):
    holder, crowd = (aclient.semaphore("name", CROWD, fair=fair) for _ in range(2))
    await holder.acquire(permits=CROWD)
    waiters = [asyncio.create_task(crowd.acquire()) for _ in range(CROWD + 1)]
    await until(holder.queue_length, CROWD + 1)
    await holder.release(CROWD)
    await until(lambda: crowd.hold_count, CROWD)
    assert (await holder.available(), await holder.queue_length()) == (0, 1)
    await crowd.release(CROWD)
    assert all(await asyncio.gather(*waiters))
    assert await holder.available() == CROWD - 1
