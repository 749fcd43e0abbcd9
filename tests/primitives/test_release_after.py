"""`release_after`, which ends a grant now and keeps others out until later."""

from datetime import timedelta

import pytest

import dlock
from support.kinds import handle, obstacle
from support.waiting import BRIEF, LONG, PATIENCE, SLACK, STEADY, eventually, takes

each_kind = pytest.mark.parametrize("kind", ["semaphore", "write", "read"])


@pytest.fixture
def other(stage):
    """A threaded client that meets no faults."""
    return stage.connect(flavor="threads")


def semaphore_of(client, permits=1, **options):
    return client.semaphore("name", permits, fair=True, **options)


@each_kind
def test_release_after_ends_the_grant_now_and_admits_a_waiter_later(client, other, enqueue, kind):
    mine, theirs = handle(client, kind, "name"), obstacle(other, kind, "name")
    grant = mine.hold().__enter__()
    waiter = enqueue(theirs, theirs.acquire)
    with takes(BRIEF - 0.002, BRIEF + SLACK):  # Redis counts in whole milliseconds.
        mine.release_after(BRIEF)
        assert (grant.valid, grant.lost.is_set(), mine.owned()) == (False, False, False)
        assert waiter.result()


@pytest.mark.parametrize("owner", [None, "job"])
@pytest.mark.parametrize("kind", ["semaphore", "write"])
def test_release_after_keeps_out_the_former_owner_too(client, other, kind, owner):
    mine = handle(client, kind, "name", owner=owner)
    mine.acquire()
    mine.release_after(timedelta(seconds=LONG))
    assert not mine.acquire(blocking=False)
    with pytest.raises(dlock.NotOwnerError):
        mine.release()
    assert len(other.break_lock("name")) == 1
    assert mine.acquire(blocking=False)


def test_release_after_keeps_out_an_owner_that_held_through_two_clients(client, other):
    mine, theirs = client.lock("name", owner="job"), other.lock("name", owner="job")
    mine.acquire()
    with theirs:
        mine.release_after(LONG)
    assert not theirs.acquire(blocking=False)


@pytest.mark.parametrize("end", ["kill", "exit"])
def test_release_after_outlasts_the_process_and_its_lease(worker, other, end):
    process = worker()
    source = "lock = client.lock('name', lease=lease); lock.acquire(); lock.release_after(delay)"
    process(source, lease=STEADY, delay=LONG)
    getattr(process, end)()
    (holder,) = other.info("name").holders
    assert LONG - PATIENCE < holder.expires_in <= LONG + 0.002
    assert not other.lock("name").acquire(blocking=False)


def test_release_after_no_time_is_a_release(lock, rival):
    lock.acquire()
    lock.release_after(0)
    assert rival.acquire(timeout=PATIENCE)


@pytest.mark.fair
def test_release_after_refuses_and_changes_nothing(lock, rival):
    with pytest.raises(dlock.NotOwnerError):
        lock.release_after(1)
    with lock:
        with lock, pytest.raises(RuntimeError, match="2 times"):
            lock.release_after(1)
        for bad in (-1, float("nan"), float("inf")):
            with pytest.raises(ValueError, match="seconds"):
                lock.release_after(bad)
    assert not rival.locked()


@pytest.mark.fair
def test_release_after_a_loss_leaves_the_successor_alone(lock, rival, other):
    lock.acquire()
    other.break_lock("name")
    with rival, pytest.raises(dlock.LockLostError):
        lock.release_after(LONG)
    assert not rival.locked()


@pytest.mark.parametrize("fault", ["reply", "request"])
def test_a_resent_release_after_takes_effect_once(connect, proxy, other, fault):
    def lingers(command):
        return any(b'"linger"' in word for word in command)

    semaphore = semaphore_of(connect(proxy.url), 2)
    semaphore.acquire()
    semaphore.acquire()
    trap = proxy.drop_reply(lingers) if fault == "reply" else proxy.hold_request(lingers, cut=True)
    semaphore.release_after(10 * LONG)
    trap.deliver()
    semaphore.release()
    (holder,) = other.info("name").holders
    assert (holder.expires_in > LONG, semaphore.available()) == (True, 1)


def test_release_after_leaves_no_key(connect, server, namespace):
    semaphore = semaphore_of(connect(lease=STEADY))
    semaphore.acquire()
    semaphore.release_after(BRIEF)
    eventually(lambda: server.keys(namespace), set(), within=BRIEF + 2 * STEADY + SLACK)
