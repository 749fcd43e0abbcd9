"""Exclusion under contention, and the order in which waiters are served."""

import itertools
import json
import threading
import time

import pytest

import dlock
from support.actors import FLAVORS
from support.waiting import STEADY, eventually, throughout

BARGING_BOUND = 50  # ms that the first in line waits before no newcomer may pass it


def visit(lock, log, label):
    with lock:
        log.append(label)


def contend(locks, spawn, rounds):
    inside, tokens = threading.Lock(), []

    def work(lock):
        for _ in range(rounds):
            with lock as grant:
                assert inside.acquire(blocking=False), "two holders"
                tokens.append(grant.token)
                time.sleep(0.0005)
                inside.release()

    for pending in [spawn(work, lock) for lock in locks]:
        pending.result(45)
    assert len(tokens) == rounds * len(locks)
    assert tokens == sorted(set(tokens))
    assert (locks[0].locked(), locks[0].queue_length()) == (False, 0)


def test_exclusion(connect, spawn, fair):
    contend([connect().lock("name", fair=fair) for _ in range(2)] * 3, spawn, 25)


@pytest.mark.parametrize("where", ["server", "memory"])
def test_every_kind_of_client_on_one_name(stage, spawn, url, namespace, where):
    clients = [
        stage.connect(url if where == "server" else f"memory://{namespace}", flavor=flavor)
        for flavor in FLAVORS
    ]
    contend([c.lock("name", fair=fair) for c in clients for fair in (True, False)], spawn, 15)


@pytest.mark.fair
def test_fair_waiters_are_served_in_arrival_order(stage, rival, enqueue):
    locks = [stage.connect(flavor=flavor).lock("name", fair=True) for flavor in FLAVORS]
    log = []
    with rival:
        waiters = [enqueue(rival, visit, locks[n % 3 % 2], log, n) for n in range(12)]
    for waiter in waiters:
        waiter.result()
    assert log == list(range(12))


@pytest.mark.fair
def test_order_outlasts_the_waiters_leases(connect, rival, enqueue):
    # The oldest has the shortest lease, so it would be the first to lapse and fall behind.
    log = []
    locks = [connect(lease=STEADY + n / 2).lock("name", fair=True) for n in range(3)]
    with rival:
        waiters = [enqueue(rival, visit, lock, log, n) for n, lock in enumerate(locks)]
        throughout(2 * STEADY, lambda: rival.queue_length() == 3)
    for waiter in waiters:
        waiter.result()
    assert log == [0, 1, 2]


def test_those_who_leave_do_not_disturb_the_rest(lock, rival, enqueue):
    log, interrupt = [], dlock.Interrupt()
    with rival:
        waiters = [
            enqueue(rival, visit, lock, log, n)
            if n % 2
            else enqueue(rival, lock.acquire, interrupt=interrupt)
            for n in range(7)
        ]
        interrupt.set()
        eventually(rival.queue_length, 3)
    for waiter in waiters[1::2]:
        waiter.result()
    assert log == [1, 3, 5]


@pytest.mark.fair
def test_a_fair_waiter_is_the_owner_as_soon_as_release_returns(lock, rival, enqueue):
    with rival:
        waiter = enqueue(rival, lock.acquire)
        (head,) = rival.info().waiters
    assert not rival.acquire(blocking=False)
    assert [party.owner for party in rival.info().holders] == [head.owner]
    assert waiter.result()


@pytest.mark.nonfair
def test_a_nonfair_head_is_handed_the_lock_after_50_ms(lock, rival, enqueue):
    with rival:
        waiter = enqueue(rival, lock.acquire)
        eventually(lambda: rival.info().waiters[0].age >= BARGING_BOUND / 1000)
    assert not rival.acquire(blocking=False)
    assert waiter.result()


@pytest.mark.nonfair
def test_a_nonfair_newcomer_may_barge_and_a_fair_one_may_not(connect, proxy, rival, spawn):
    slow, polite = connect(proxy.url), connect()

    def barged(name):
        lock, other = connect().lock(name), polite.lock(name, fair=True)
        with lock:
            waiter = spawn(visit, slow.lock(name), [], None)
            eventually(lock.queue_length, 1)
            proxy.stall()  # The head cannot take its turn.
        assert not other.acquire(blocking=False)
        if won := lock.acquire(blocking=False):
            lock.release()
        proxy.heal()
        waiter.result()
        return won

    # A slow machine can let the 50 ms pass, so that the head is rightly handed the lock.
    names = map(str, itertools.count())
    eventually(lambda: barged(next(names)))


def joined_at(server, namespace, name):
    """When the only waiter joined the queue, in ms on Redis's clock. A token is that time in µs."""
    records = map(json.loads, server.redis.hvals(f"{namespace}:{{{name}}}"))
    (waiter,) = (record for record in records if record.get("role") == "wait")
    return waiter["since"]


def test_no_newcomer_passes_a_head_that_has_waited_50_ms(connect, proxy, server, namespace, spawn):
    slow = connect(proxy.url)

    def barged(name):
        lock, barges = connect().lock(name), 0
        with lock:
            waiter = spawn(visit, slow.lock(name), [], None)
            eventually(lock.queue_length, 1)
            proxy.stall()  # The head cannot compete, so only the bound can end the barging.
            joined = joined_at(server, namespace, name)
        while lock.acquire(blocking=False):
            assert lock.token // 1000 - joined < BARGING_BOUND
            lock.release()
            barges += 1
        proxy.heal()
        waiter.result()
        return barges

    # On a slow machine the 50 ms can pass before the first try, and that round proves nothing.
    names = map(str, itertools.count())
    eventually(lambda: barged(next(names)))


@pytest.mark.nonfair
def test_bargers_cannot_starve_a_slow_waiter(connect, proxy, rival, server, namespace, spawn):
    stop, barges = threading.Event(), []

    def barge():
        while not stop.is_set():
            with rival as grant:
                barges.append(grant.token)
                time.sleep(0.002)

    def wait():
        with connect(proxy.url).lock("name") as grant:
            return grant.token

    proxy.delay(0.02)
    try:
        with rival:
            waiter = spawn(wait)
            eventually(rival.queue_length, 1)
            joined = joined_at(server, namespace, "name")
            bargers = [spawn(barge) for _ in range(2)]
        served = waiter.result()
    finally:
        stop.set()
    for barger in bargers:
        barger.result()
    passed_after = [token // 1000 - joined for token in barges if token < served]
    assert max(passed_after, default=0) < BARGING_BOUND


def test_give_ups_do_not_poison_the_queue(lock, rival, spawn):
    with rival:
        quitters = [
            spawn(lambda: [lock.acquire(timeout=0.05) for _ in range(10)]) for _ in range(20)
        ]
        assert not any(any(quitter.result()) for quitter in quitters)
        assert rival.queue_length() == 0
    assert lock.acquire(blocking=False)


def test_a_timeout_that_races_with_the_release_loses_nothing(lock, rival, actor):
    waiter = actor()
    for n in range(30):
        with rival:
            attempt = waiter.start(lock.acquire, timeout=0.01)
            time.sleep(0.007 + n / 5000)
        if attempt.result():
            waiter(lock.release)
        assert (rival.locked(), rival.queue_length()) == (False, 0)


@pytest.mark.threads
@pytest.mark.nonfair
def test_closing_while_holding_ends_the_heads_nap(connect, proxy, server, namespace, spawn):
    slow = connect(proxy.url)

    def napped(name):
        def naps():
            return b'"nap"' in server.redis.hget(f"{namespace}:{{{name}}}", "state")

        client = connect()
        (lock := client.lock(name)).acquire()
        waiter = spawn(visit, slow.lock(name), [], None)
        eventually(lock.queue_length, 1)
        proxy.stall()  # The head cannot take its turn.
        lock.release()
        began = lock.acquire(blocking=False) and naps()
        client.close()
        assert not naps()
        proxy.heal()
        waiter.result()
        return began

    names = map(str, itertools.count())
    eventually(lambda: napped(next(names)))


@pytest.mark.nonfair
def test_a_waiters_patience_counts_from_when_it_joined(lock, rival, enqueue, actor):
    """The second has been first in line for no time at all, and still cannot be passed."""
    first = actor()
    with rival:
        turn = first.start(lock.acquire)
        eventually(rival.queue_length, 1)
        second = enqueue(rival, rival.acquire)
        eventually(lambda: rival.info().waiters[1].age >= BARGING_BOUND / 1000)
    assert turn.result()
    assert first(lambda: [lock.release(), lock.acquire(blocking=False)]) == [None, False]
    assert second.result()


@pytest.mark.threads
@pytest.mark.nonfair
def test_across_a_network_a_contended_lock_is_handed_off(connect, proxy, rival, enqueue):
    proxy.delay(0.002)
    lock = connect(proxy.url).lock("name")
    cycle = lambda: lock.acquire() and lock.release()  # noqa: E731
    cycle()
    assert not any(b"handoff" in word for command in proxy.requests for word in command[3:])
    with rival:
        waiter = enqueue(rival, cycle)
    waiter.result()
    assert any(b'"handoff":0' in word for command in proxy.requests for word in command[3:])
