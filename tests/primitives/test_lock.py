"""The members of a lock, and who counts as its owner, while nothing goes wrong."""

import dataclasses
import os
import socket
import threading
import time
from datetime import timedelta

import pytest

import dlock
from support.waiting import BRIEF, LONG, SLACK, eventually, takes


def view(lock):
    return lock.owned(), lock.hold_count, lock.token, lock.grant


FREE = (False, 0, None, None)


def test_acquire_and_release(lock, rival, fair):
    assert (view(lock), lock.locked(), lock.queue_length(), lock.fair) == (FREE, False, 0, fair)
    assert lock.acquire() is True
    grant = lock.grant
    assert view(lock) == (True, 1, grant.token, grant)
    assert grant.valid
    grant.check()
    assert rival.locked()
    assert rival.acquire(blocking=False) is False
    assert (view(rival), rival.queue_length()) == (FREE, 0)
    assert lock.release() is None
    assert (view(lock), lock.locked()) == (FREE, False)
    assert not grant.valid
    assert not grant.lost.is_set()
    assert rival.acquire(blocking=False) is True


def test_nonfair_is_the_default(client):
    assert client.lock("name").fair is False


def test_only_the_last_release_frees_it(lock, rival, enqueue):
    with lock as grant:
        waiter = enqueue(rival, rival.acquire)
        assert lock.acquire(blocking=False), "re-entry goes past waiters"
        with lock as inner:
            assert (inner.token, lock.hold_count) == (grant.token, 3)
            assert lock.info().holders[0].count == 3
        lock.release()
        assert [(p.token, p.count) for p in lock.info().holders] == [(grant.token, 1)]
        assert grant.valid
        assert not waiter.done()
    assert waiter.result() is True


def test_two_handles_reenter_each_other(client):
    one, two = client.lock("name"), client.lock("name", fair=True)
    one.acquire()
    assert two.acquire(blocking=False)
    assert view(one) == view(two)
    two.release()
    two.release()
    assert (view(one), one.locked()) == (FREE, False)


@pytest.mark.nonfair
def test_another_thread_or_task_is_another_owner(lock, actor):
    other = actor()
    with lock as grant:
        assert other(view, lock) == FREE
        assert other(lock.acquire, blocking=False) is False
        for call in (lock.release, lock.extend):
            with pytest.raises(dlock.NotOwnerError):
                other(call)
        assert grant.valid
        assert lock.locked()


def test_another_client_on_the_same_thread_is_another_owner(connect):
    with connect().lock("name"):
        other = connect().lock("name")
        assert not other.acquire(blocking=False)
        with pytest.raises(dlock.NotOwnerError):
            other.release()


@pytest.mark.nonfair
def test_a_reused_thread_id_is_not_the_same_owner(lock, actor):
    # A thread that has ended leaves its identifier to the next, and a task its address.
    first = actor()
    first(lock.acquire)
    token = first(lambda: lock.token)
    first.end()
    for _ in range(10):
        later = actor()
        assert later(view, lock) == FREE
        if later(lock.acquire, blocking=False):
            assert later(lambda: lock.token) > token
            later(lock.release)
        later.end()


@pytest.mark.nonfair
def test_releasing_once_too_often(lock):
    with lock:
        pass
    with pytest.raises(dlock.NotOwnerError, match="name"):
        lock.release()


@pytest.mark.nonfair
def test_with_releases_when_the_body_raises(lock):
    with pytest.raises(KeyError), lock:
        raise KeyError
    assert (view(lock), lock.locked()) == (FREE, False)


def test_hold(lock, rival):
    with rival, takes(at_least=0.05), pytest.raises(dlock.AcquireTimeout), lock.hold(0.05):
        pytest.fail("entered a busy lock")
    with lock.hold(timeout=0) as grant:
        assert grant.token == lock.token
    assert not lock.locked()


@pytest.mark.threads
@pytest.mark.nonfair
def test_hold_as_a_decorator(lock, rival, spawn):
    @lock.hold(timeout=0.05)
    def depth(n):
        """Recurse."""
        return depth(n - 1) if n else lock.hold_count

    assert (depth(2), spawn(depth, 0).result(), lock.locked()) == (3, 1, False)
    assert (depth.__name__, depth.__doc__) == ("depth", "Recurse.")
    with rival, pytest.raises(dlock.AcquireTimeout):
        depth(0)


def test_a_timeout_is_never_early_and_leaves_no_entry(lock, rival):
    with rival:
        for timeout in (0, 0.001, 0.02, 0.15):
            with takes(timeout, timeout + 1 + SLACK):
                assert lock.acquire(timeout=timeout) is False
            assert lock.queue_length() == 0
        with takes(at_least=0.05):
            assert not lock.acquire(True, timedelta(milliseconds=50))
    assert lock.acquire(timeout=0), "one attempt is always made"


@pytest.mark.fair
@pytest.mark.parametrize("timeout", [None, -1, LONG])
def test_a_wait_ends_with_the_release(lock, rival, enqueue, timeout):
    with rival:
        waiter = enqueue(rival, lock.acquire, timeout=timeout)
    assert waiter.result() is True


def test_an_interrupt_ends_the_waits_that_were_given_it(lock, rival, enqueue):
    interrupt = dlock.Interrupt()
    with rival:
        given = [enqueue(rival, lock.acquire, timeout=t, interrupt=interrupt) for t in (None, LONG)]
        other = enqueue(rival, lock.acquire, interrupt=dlock.Interrupt())
        interrupt.set()
        for waiter in given:
            with pytest.raises(dlock.Interrupted):
                waiter.result()
        assert lock.queue_length() == 1
    assert other.result()


@pytest.mark.nonfair
def test_an_interrupt_set_beforehand(lock):
    interrupt = dlock.Interrupt()
    interrupt.set()
    with pytest.raises(dlock.Interrupted):
        lock.acquire(interrupt=interrupt)
    assert not lock.locked()


def test_info(lock, rival, enqueue):
    info = lock.info()
    assert (info.name, info.holders, info.waiters) == ("name", [], [])
    start = time.monotonic()
    with lock as grant:
        enqueue(rival, rival.acquire)
        time.sleep(0.02)
        enqueue(rival, lock.acquire)
        info = rival.info()
        (holder,), (first, second) = info.holders, info.waiters
        assert (holder.token, holder.count) == (grant.token, 1)
        assert first.age > second.age
        assert len({holder.owner, first.owner, second.owner}) == 3
        for party in (holder, first, second):
            assert (party.host, party.pid) == (socket.gethostname(), os.getpid())
            assert party.thread
            assert 0 <= party.age <= time.monotonic() - start + 0.01
            assert LONG / 2 < party.expires_in <= LONG + 0.01
        with pytest.raises(dataclasses.FrozenInstanceError):
            info.name = "other"


@pytest.mark.threads
@pytest.mark.nonfair
def test_info_names_the_thread(lock):
    with lock:
        assert lock.info().holders[0].thread == threading.current_thread().name


def test_an_explicit_owner_spans_threads_and_clients(connect, spawn, rival, fair):
    here, there = (connect().lock("name", owner="job-42", fair=fair) for _ in range(2))
    here.acquire()
    assert spawn(here.acquire, blocking=False).result()
    assert there.acquire(blocking=False)
    assert there.token == here.token
    assert [party.count for party in rival.info().holders] == [3]
    stranger = connect().lock("name", owner="job-43")
    assert not stranger.acquire(blocking=False)
    with pytest.raises(dlock.NotOwnerError):
        stranger.release()
    there.release()
    here.release()
    assert rival.locked()
    spawn(here.release).result()
    assert not rival.locked()


def test_waiters_with_one_explicit_owner_both_get_in(connect, rival, spawn, fair):
    locks = [connect().lock("name", owner="job-42", fair=fair) for _ in range(2)]
    with rival:
        waiters = [spawn(lock.acquire) for lock in locks]
        eventually(rival.queue_length, 2)
    assert [waiter.result() for waiter in waiters] == [True, True]
    assert [party.count for party in rival.info().holders] == [2]


def test_tokens_grow_and_fit_a_signed_64_bit_column(lock, rival):
    tokens = []
    for holder in [lock, lock, rival] * 20:
        with holder as grant:
            tokens.append(grant.token)
    assert all(type(token) is int and 0 < token < 2**63 for token in tokens)
    assert tokens == sorted(set(tokens))


def test_the_lease_comes_from_the_lock_or_else_the_client(connect, url, namespace):
    def lease(lock):
        with lock:
            return lock.info().holders[0].expires_in

    client = connect(lease=timedelta(minutes=5))
    assert 280 < lease(client.lock("a")) <= 300.01
    assert 40 < lease(client.lock("b", lease=60)) <= 60.01
    with dlock.Client(url, namespace=namespace) as default:
        assert 5 < lease(default.lock("c", lease=None)) <= 10.01


def test_the_shortest_lease_can_be_had(client):
    assert client.lock("name", lease=0.1, renew=False).acquire()
    assert client.lock("other", lease=BRIEF).acquire()
