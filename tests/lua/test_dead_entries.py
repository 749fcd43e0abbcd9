"""What a process that was killed leaves behind has to go soon, and by itself."""

import pytest

from support.waiting import BRIEF, STEADY, eventually, takes

pytestmark = pytest.mark.threads

CASES = {
    "rwlock": ("client.rwlock('name').write.acquire()", lambda client: client.rwlock("name").read),
    "semaphore": (
        "client.semaphore('name', 2, fair=True).acquire(permits=2)",
        lambda client: client.semaphore("name", 2, fair=True),
    ),
}


@pytest.mark.parametrize("kind", CASES)
def test_a_dead_head_does_not_keep_others_from_the_room_that_there_is(
    connect, worker, enqueue, kind
):
    """The leases are long, so that no renewal comes to help."""
    large, small = CASES[kind]
    with (held := small(connect())):
        (doomed := worker()).start(large)
        eventually(held.queue_length, 1)
        waiter = enqueue(held, small(connect()).acquire)
        doomed.kill()
        assert waiter.result()


def test_a_reader_learns_that_it_is_now_behind_such_a_head(connect, worker, enqueue):
    first = connect().rwlock("name", fair=True).write
    with first:
        reading = enqueue(first, connect().rwlock("name").read.acquire)
        (doomed := worker()).start(CASES["rwlock"][0])
        eventually(first.queue_length, 2)
        waiter = enqueue(first, connect().rwlock("name").read.acquire)
    assert reading.result()
    doomed.kill()
    assert waiter.result()


@pytest.mark.parametrize("side", ["write", "read"])
def test_a_dead_hold_is_not_kept_up_by_its_owners_next_process(connect, worker, spawn, side):
    doomed = worker()
    doomed(f"client.rwlock('name', owner='w1', lease={STEADY}).{side}.acquire()")
    doomed.kill()
    lock = getattr(connect().rwlock("name", owner="w1", fair=True), side)
    with lock:
        eventually(lambda: lock.info().holders[0].count, 1)
        waiter = spawn(connect().lock("name", fair=True).acquire)
        eventually(lock.queue_length, 1)
        lock.extend()
    with takes(at_most=STEADY):
        assert waiter.result()


@pytest.mark.parametrize("long_one", ["holds", "waits"])
@pytest.mark.parametrize("kind", ["lock", "semaphore"])
def test_a_long_lease_that_is_given_up_does_not_keep_the_key(
    connect, enqueue, server, namespace, kind, long_one
):
    def handle(lease):
        permits = [1] if kind == "semaphore" else []
        return getattr(connect(), kind)("name", *permits, fair=True, lease=lease)

    long, short = handle(3600), handle(2 * STEADY)
    if long_one == "holds":
        with long:
            waiter = enqueue(long, short.acquire)
        assert waiter.result()
    else:
        short.acquire()
        assert not long.acquire(timeout=BRIEF)
    (key,) = server.keys(namespace)
    assert 0 < server.redis.pttl(key) <= 2 * 2 * STEADY * 1000
