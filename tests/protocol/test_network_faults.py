"""Requests, replies and messages that are lost, late or repeated."""

import contextlib
import time

import pytest

import dlock
from support.proxy import is_subscribe
from support.waiting import LONG, SLACK, STEADY, eventually, takes, throughout


@pytest.fixture
def client(connect, proxy):
    """Behind the proxy, with every script already cached, so that a late EVALSHA does run."""
    client = connect(proxy.url)
    lock = client.lock("warm-up")
    with connect().lock("warm-up"):
        lock.acquire(timeout=0.001)
    with lock:
        lock.extend()
    return client


def counts(lock):
    return [party.count for party in lock.info().holders]


def try_briefly(lock):
    """Whether a resend fits into the time allowed is the client's business."""
    with takes(at_most=1.05 + SLACK), contextlib.suppress(dlock.UnavailableError):
        assert lock.acquire(timeout=0.05)
        lock.release()
    assert not lock.owned()


def idle(lock):
    return not lock.locked() and not lock.queue_length()


@pytest.mark.nonfair
def test_a_dropped_reply_has_one_effect(lock, rival, proxy):
    calls = [lock.acquire, lock.acquire, lock.extend, lock.release, lock.release]
    for call, after in zip(calls, [[1], [2], [2], [1], []], strict=True):
        trap = proxy.drop_reply()
        call()
        trap.wait()
        assert counts(rival) == after
        assert lock.hold_count == sum(after)


@pytest.mark.fair
def test_a_resent_release_leaves_the_successor_alone(lock, rival, proxy, enqueue):
    lock.acquire()
    first, second = enqueue(rival, rival.acquire), enqueue(rival, rival.acquire)
    trap = proxy.drop_reply()
    lock.release()
    trap.wait()
    assert first.result()
    assert (counts(rival), rival.queue_length(), second.done()) == ([1], 1, False)


@pytest.mark.nonfair
def test_a_resent_release_succeeds_after_others_have_come_and_gone(lock, rival, proxy, actor):
    owner = actor()
    owner(lock.acquire)
    trap = proxy.hold_reply()
    release = owner.start(lock.release)
    trap.wait()
    for _ in range(3):
        with rival:
            pass
    proxy.cut()
    release.result()


def test_a_resent_acquire_queues_once(lock, rival, proxy, actor):
    owner = actor()
    with rival:
        traps = [proxy.drop_reply() for _ in range(2)]
        waiter = owner.start(lock.acquire)
        traps[-1].wait()
        eventually(rival.queue_length, 1)
        throughout(0.2, lambda: rival.queue_length() == 1)
    assert waiter.result()
    owner(lock.release)
    assert idle(rival)


@pytest.mark.nonfair
def test_a_late_copy_of_a_request_has_no_effect(lock, rival, proxy):
    def resent(call):
        trap = proxy.hold_request(cut=True)
        call()
        return trap

    acquire, reenter, leave = resent(lock.acquire), resent(lock.acquire), resent(lock.release)
    reenter.deliver()
    assert counts(rival) == [1]
    lock.acquire()
    leave.deliver()
    assert counts(rival) == [2]
    lock.release()
    release = resent(lock.release)
    acquire.deliver()
    assert counts(rival) == []
    with lock as grant:
        release.deliver()
        assert [party.token for party in rival.info().holders] == [grant.token]


@pytest.mark.nonfair
def test_an_acquire_that_arrives_after_its_caller_gave_up(connect, client, rival, proxy):
    lock = connect(proxy.url, lease=STEADY).lock("name")
    trap = proxy.hold_request()
    try_briefly(lock)
    trap.deliver()
    eventually(lambda: idle(rival), within=STEADY + SLACK)


@pytest.mark.nonfair
def test_an_acquire_whose_reply_never_comes_leaves_no_hold(lock, rival, proxy):
    trap = proxy.drop_reply(cut=False)
    try_briefly(lock)
    trap.wait()
    eventually(lambda: idle(rival))


@pytest.mark.nonfair
@pytest.mark.usefixtures("client")
def test_a_reply_later_than_the_lease_is_not_believed(worker, rival, proxy):
    # Frozen, because a running client would resend and be granted the lock in time.
    frozen, reply, resend = worker(proxy.url), proxy.hold_reply(), proxy.hold_request()
    late = frozen.start("client.lock('name', lease=L).acquire(timeout=60)", L=STEADY)
    reply.wait()
    frozen.pause()
    with rival:
        reply.deliver()
        frozen.resume()
        eventually(lambda: late.done() or resend.sprung.is_set())
        assert not late.done()
        resend.deliver()
        eventually(rival.queue_length, 1)
    assert late.result()


@pytest.mark.fair
@pytest.mark.parametrize("requeued", [False, True], ids=["before requeuing", "after requeuing"])
def test_a_grant_message_later_than_the_lease_is_not_believed(
    client, rival, proxy, actor, requeued
):
    lock, owner = client.lock("name", fair=True, lease=STEADY), actor()
    with rival:
        waiter = owner.start(lock.acquire, timeout=LONG)
        eventually(rival.queue_length, 1)
        proxy.stall("subscriber")
        proxy.refuse("command")  # Or a renewal would learn of the grant in time.
    with rival:
        if requeued:
            proxy.heal("command")
            eventually(lambda: waiter.done() or rival.queue_length())
        proxy.heal()
        throughout(0.3, lambda: not waiter.done())
    assert waiter.result()
    owner(lock.release)


def test_a_release_before_the_subscription_is_not_missed(connect, rival, proxy, spawn, fair):
    trap = proxy.hold_request(is_subscribe)
    with rival:
        waiter = spawn(connect(proxy.url).lock("name", fair=fair).acquire)
        trap.wait()
    trap.deliver()
    assert waiter.result()


def test_a_message_that_overtakes_the_reply_is_not_missed(lock, rival, proxy, enqueue, spawn):
    interrupt = dlock.Interrupt()
    with rival:
        enqueue(rival, lock.acquire, interrupt=interrupt)  # So the client is subscribed.
        trap = proxy.hold_reply()
        waiter = spawn(lock.acquire)
        trap.wait()
        interrupt.set()
        eventually(rival.queue_length, 1)
        seen = proxy.pushed
    eventually(lambda: proxy.pushed != seen)
    trap.deliver()
    assert waiter.result()


@pytest.mark.parametrize("fault", ["refuse", "blackhole"])
def test_a_waiter_proceeds_on_reconnecting(lock, rival, proxy, enqueue, fault):
    with rival:
        waiter = enqueue(rival, lock.acquire)
        getattr(proxy, fault)("subscriber")
    proxy.cut("subscriber")
    proxy.heal()
    assert waiter.result()


def test_renewal_repairs_a_lost_message(client, rival, proxy, enqueue, fair):
    with rival:
        waiter = enqueue(rival, client.lock("name", fair=fair, lease=STEADY).acquire)
        proxy.blackhole("subscriber")
    assert waiter.result()


@pytest.mark.fair
def test_a_waiter_that_was_passed_over_takes_its_old_place(
    lock, rival, proxy, enqueue, actor, server, namespace
):
    second = actor()
    with rival:
        first = enqueue(rival, lock.acquire)
        overtaker = second.start(rival.acquire)
        eventually(rival.queue_length, 2)
        third = enqueue(rival, rival.acquire)
        listening = len(server.channels(namespace))
        proxy.refuse("subscriber")
        eventually(lambda: len(server.channels(namespace)) < listening)
    assert overtaker.result()
    proxy.heal()
    eventually(rival.queue_length, 2)
    second(rival.release)
    assert first.result()
    assert not third.done()


@pytest.mark.fair
def test_a_holder_is_not_judged_by_its_subscription(lock, rival, proxy):
    with lock as grant:
        eventually(lambda: proxy.connections("subscriber"))
        proxy.refuse("subscriber")
        assert not rival.acquire(timeout=0.3)
        assert grant.valid


@pytest.mark.parametrize("fault", ["reset", "silence", "busy", "outage"])
def test_a_hold_survives_a_failed_renewal(client, proxy, fault):
    lease = 3
    with client.lock("name", lease=lease) as grant:
        end = time.monotonic() + lease + 0.1
        if fault == "reset":
            proxy.hold_request(cut=True).wait()
        elif fault == "silence":
            proxy.hold_request().wait()
        elif fault == "busy":
            proxy.reject("BUSY Redis is busy running a script.")
            proxy.reject("LOADING Redis is loading the dataset in memory").wait()
        else:
            proxy.refuse()
            time.sleep(lease / 2.5)
            proxy.heal()
        throughout(end - time.monotonic(), lambda: grant.valid)


@pytest.mark.fair
@pytest.mark.parametrize("fault", ["blackhole", "stall"])
def test_a_cut_off_holder_knows_before_another_gets_in(client, rival, proxy, fault):
    lost = []
    lock = client.lock("name", lease=STEADY, on_lost=lost.append)
    lock.acquire()
    grant = lock.grant
    getattr(proxy, fault)()
    with rival as successor:
        assert not grant.valid
        eventually(grant.lost.is_set, within=SLACK)
        proxy.heal()
        with pytest.raises(dlock.LockLostError):
            lock.release()
        assert not grant.valid
        assert [party.token for party in rival.info().holders] == [successor.token]
    eventually(lambda: lost, [grant])


@pytest.mark.nonfair
def test_the_lease_counts_from_before_the_request(client, rival, proxy, spawn):
    lock = client.lock("name", lease=STEADY, renew=False)
    trap = proxy.hold_reply()
    holder = spawn(lambda: lock.acquire() and lock.grant)
    trap.wait()
    time.sleep(0.3)
    trap.deliver()
    grant = holder.result()
    with rival:
        assert not grant.valid


@pytest.mark.nonfair
def test_a_release_that_cannot_get_through_ends_the_hold(client, rival, proxy):
    lock = client.lock("name", lease=STEADY)
    lock.acquire()
    grant = lock.grant
    proxy.refuse()
    with pytest.raises(dlock.UnavailableError):
        lock.release()
    assert (lock.owned(), lock.hold_count, grant.valid) == (False, 0, False)
    proxy.heal()
    eventually(lambda: idle(rival), within=STEADY + SLACK)


def test_a_hold_whose_release_failed_is_not_reentered(client, proxy):
    def tokens(name):
        lock = client.lock(name)
        lock.acquire()
        before, trap = lock.token, proxy.reject("NOPERM not just now")
        with contextlib.suppress(dlock.UnavailableError):
            lock.release()
        trap.wait()
        with lock as grant:
            return before, grant.token

    # Several times, since the clean-up in the background can come first.
    for name in "abc":
        before, after = tokens(name)
        assert after > before


@pytest.mark.fair
def test_a_waiter_that_is_cut_off_still_times_out(client, rival, proxy, enqueue):
    with rival:
        with takes(1, 2 + SLACK):
            waiter = enqueue(rival, client.lock("name", fair=True, lease=STEADY).acquire, timeout=1)
            proxy.blackhole()
            with contextlib.suppress(dlock.UnavailableError):
                assert waiter.result() is False
        proxy.heal()
    eventually(lambda: idle(rival), within=STEADY + SLACK)


@pytest.mark.fair
def test_nobody_notices_the_script_cache_being_emptied(connect, start_server, actor):
    server, other = start_server(), actor()
    lock = connect(server.url, lease=STEADY).lock("name", fair=True)

    def flushed(call):
        server.redis.script_flush()
        return call()

    for call in (lock.acquire, lock.acquire, lock.extend, lock.info, lock.release):
        flushed(call)
    assert not other(flushed, lambda: lock.acquire(timeout=0.01))
    waiter = other.start(flushed, lock.acquire)
    eventually(lock.queue_length, 1)
    throughout(1.1 * STEADY, lambda: flushed(lock.owned))
    flushed(lock.release)
    assert waiter.result()
