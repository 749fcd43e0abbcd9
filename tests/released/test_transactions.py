"""Fenced writes of old and new processes, on holds that the other has touched."""

import pytest

import dlock
from support.waiting import PATIENCE

pytestmark = pytest.mark.since("f843618")


@pytest.fixture
def increment(namespace):
    """`increment(grant)` raises a counter in the lock's own Cluster slot, and returns its value."""

    def increment(grant):
        with grant.transaction() as transaction:
            transaction.incr(f"{namespace}:{{name}}:counter")
        return transaction.results[0]

    return increment


def test_a_holder_writes_after_the_other_has_queued_and_hands_over(
    one, other, fair, enqueue, increment
):
    def follow():
        with other.lock("name", fair=fair).hold(PATIENCE) as grant:
            return increment(grant)

    with (lock := one.lock("name", fair=fair)) as grant:
        assert increment(grant) == 1
        waiter = enqueue(lock, follow)
        assert increment(grant) == 2
    assert waiter.result() == 3


def test_a_hold_that_the_other_has_broken_writes_nothing(one, other, increment):
    lock = one.lock("name")
    lock.acquire()
    broken = lock.grant
    other.break_lock("name")
    with other.lock("name") as grant:
        with pytest.raises(dlock.LockLostError):
            increment(broken)
        assert increment(grant) == 1


def test_both_write_under_one_named_owner(one, other, increment):
    with one.lock("name", owner="job") as first, other.lock("name", owner="job") as second:
        assert [increment(grant) for grant in (first, second, first)] == [1, 2, 3]
