"""Renewal, expiry, and telling a holder that it lost the lock."""

import threading
import time
from datetime import timedelta

import pytest

import dlock
from support.waiting import BRIEF, LONG, SLACK, STEADY, eventually, takes, throughout


def test_holds_are_renewed(client, connect):
    lost = []
    locks = [client.lock(str(n), lease=STEADY, on_lost=lost.append) for n in range(20)]
    client.lock("slow").acquire()  # Its far-off renewal must not put off the others.
    for lock in locks:
        lock.acquire()
    grants, other = [lock.grant for lock in locks], connect().lock("0")
    assert not other.acquire(timeout=1.5 * STEADY)
    assert all(grant.valid for grant in grants)
    for lock in locks:
        lock.release()
    assert lost == []


@pytest.mark.fair
def test_a_hold_that_was_handed_over_is_renewed(connect, rival, actor):
    lock, owner = connect(lease=STEADY).lock("name", fair=True), actor()
    with rival:
        waiter = owner.start(lock.acquire)
        eventually(rival.queue_length, 1)
    assert waiter.result()
    assert not rival.acquire(timeout=1.3 * STEADY)
    owner(lock.release)


def test_the_next_in_line_wakes_when_the_lease_runs_out(connect, lock, fair):
    lost = []
    silent = connect().lock("name", lease=BRIEF, renew=False, on_lost=lost.append)
    with takes(at_least=BRIEF - 0.002):
        silent.acquire()
        grant = silent.grant
        lock.acquire()
    assert grant is None or (not grant.valid and lock.token > grant.token)
    eventually(lambda: len(lost), 1)
    assert lost[0].lost.is_set()
    with pytest.raises(dlock.LockLostError):
        silent.release()
    assert lock.info().holders[0].token == lock.token


@pytest.mark.fair
def test_the_lock_passes_on_within_100_ms_of_expiry(connect):
    holder, waiter = connect(lease=0.2), connect()

    def lateness():
        name = str(time.monotonic())
        end = time.monotonic() + 0.2
        holder.lock(name, renew=False).acquire()
        waiter.lock(name, fair=True).acquire()
        return time.monotonic() - end

    # Noise only ever adds, so the best run is the measure.
    eventually(lambda: lateness() < 0.1)


@pytest.mark.threads
@pytest.mark.parametrize("change", ["the holder", "the head"])
def test_whoever_becomes_next_wakes_at_the_expiry(connect, lock, rival, enqueue, fair, change):
    # The last waiter's own renewal is too far off to help it.
    brief = connect().lock("name", lease=STEADY, renew=False, fair=fair)
    interrupt = dlock.Interrupt()
    if change == "the holder":
        with rival:
            enqueue(rival, brief.acquire)
            last = enqueue(rival, lock.acquire)
    else:
        brief.acquire()
        brief.extend(2 * STEADY)
        enqueue(rival, rival.acquire, interrupt=interrupt)
        last = enqueue(rival, lock.acquire)
        interrupt.set()
    assert last.result()


def test_extend_keeps_a_lock_that_is_not_renewed(client):
    lock = client.lock("name", lease=STEADY, renew=False)

    def left():
        return lock.info().holders[0].expires_in

    with lock as grant:
        eventually(lambda: left() < STEADY - 0.3)
        start = time.monotonic()
        lock.extend()
        assert left() >= STEADY - (time.monotonic() - start) - 0.01
        lock.extend(timedelta(seconds=LONG))
        lock.extend(1)
        with lock:
            assert left() > LONG / 2, "neither a shorter extension nor re-entry cuts it back"
        throughout(STEADY + 0.2, lambda: grant.valid)


def test_renewal_does_not_cut_back_an_extension(client):
    lock = client.lock("name", lease=STEADY)
    with lock:
        lock.extend(LONG)
        throughout(STEADY / 2, lambda: lock.info().holders[0].expires_in > LONG / 2)


@pytest.mark.nonfair
def test_an_owner_that_ends_is_no_longer_renewed(connect, actor, rival):
    owner = actor()
    owner(connect(lease=BRIEF).lock("name").acquire)
    owner.end()
    with takes(at_most=BRIEF + SLACK):
        assert rival.acquire(timeout=LONG / 10)


@pytest.mark.nonfair
def test_an_explicit_owner_outlives_the_thread(client, actor, rival):
    lock, first = client.lock("name", owner="job-42", lease=STEADY), actor()
    first(lock.acquire)
    first.end()
    assert not rival.acquire(timeout=1.3 * STEADY)
    lock.release()


@pytest.fixture
def break_lock(server, namespace):
    return lambda: server.redis.delete(f"{namespace}:{{name}}")


@pytest.mark.nonfair
def test_a_broken_lock_is_told_by_the_next_renewal(client, rival, break_lock):
    lost = []
    lock = client.lock("name", lease=4.5, on_lost=lost.append)
    lock.acquire()
    lock.acquire()
    grant = lock.grant
    break_lock()
    with rival as successor:
        eventually(grant.lost.is_set, within=1.5 + SLACK)
        assert (grant.valid, lock.owned()) == (False, False)
        for call in (grant.check, lock.extend, *[lock.acquire, lock.release] * 2):
            with pytest.raises(dlock.LockLostError):
                call()
        with pytest.raises(dlock.NotOwnerError):
            lock.release()
        assert successor.token > grant.token
        assert [(p.token, p.count) for p in rival.info().holders] == [(successor.token, 1)]
    with lock as fresh:
        assert (fresh.valid, grant.valid) == (True, False)
    eventually(lambda: lost, [grant])


@pytest.mark.nonfair
@pytest.mark.parametrize("member", ["acquire", "release", "extend"])
def test_a_call_finds_out_before_the_renewal_does(client, break_lock, member):
    lost = []
    lock = client.lock("name", on_lost=lost.append)
    lock.acquire()
    grant = lock.grant
    break_lock()
    with pytest.raises(dlock.LockLostError):
        getattr(lock, member)()
    assert not lock.locked()
    assert not grant.valid
    eventually(grant.lost.is_set)
    eventually(lambda: lost, [grant])


@pytest.mark.nonfair
def test_the_end_of_with_reports_a_loss_unless_the_body_raised(lock, break_lock):
    def work(error):
        with lock:
            break_lock()
            if error:
                raise error

    with pytest.raises(dlock.LockLostError):
        work(None)
    with pytest.raises(KeyError):
        work(KeyError)
    assert lock.acquire(blocking=False)


def test_waiters_recover_from_a_broken_lock(connect, rival, enqueue, break_lock, fair):
    rival.acquire()
    waiter = enqueue(rival, connect(lease=STEADY).lock("name", fair=fair).acquire)
    break_lock()
    assert waiter.result()


def test_a_failing_on_lost_harms_no_other_hold(client):
    called = []

    def fail(grant):
        called.append(grant)
        raise KeyError

    with client.lock("kept", lease=STEADY) as kept:
        client.lock("lost", lease=0.2, renew=False, on_lost=fail).acquire()
        throughout(1.2 * STEADY, lambda: kept.valid)
    assert len(called) == 1


@pytest.mark.threads
def test_a_blocked_on_lost_harms_no_other_hold(client):
    done, threads = threading.Event(), []

    def block(grant):
        threads.append(threading.current_thread())
        done.wait(LONG / 4)

    with client.lock("kept", lease=STEADY) as kept:
        client.lock("lost", lease=0.2, renew=False, on_lost=block).acquire()
        throughout(1.4 * STEADY, lambda: kept.valid)
        done.set()
    (thread,) = threads
    assert thread is not threading.current_thread()
