"""What a lock costs in requests, and that nothing piles up on either side."""

import asyncio
import contextlib
import threading
import time

import pytest

import dlock
from support.waiting import SLACK, STEADY, eventually, throughout


def settled(proxy):
    """The count of script calls, once it has stopped rising."""

    def still():
        before = proxy.scripts()
        time.sleep(0.2)
        return proxy.scripts() == before

    eventually(still)
    return proxy.scripts()


def test_an_uncontended_cycle_is_two_script_calls(connect, proxy, fair):
    lock = connect(proxy.url).lock("name", fair=fair)

    def requests_of_a_cycle():
        before = len(proxy.requests)
        with lock as grant:
            assert (lock.owned(), lock.hold_count, grant.valid) == (True, 1, True)
        return [command[0] for command in proxy.requests[before:]]

    # The first cycle connects, and one that is slow enough subscribes.
    eventually(requests_of_a_cycle, [b"EVALSHA"] * 2)


@pytest.mark.fair
def test_a_contended_fair_cycle_is_two_script_calls(connect, proxy, rival, enqueue):
    lock = connect(proxy.url).lock("name", fair=True)

    def cycle():
        with rival:
            waiter = enqueue(rival, lambda: lock.acquire() and lock.release())
        waiter.result()

    cycle()
    before = settled(proxy)
    for _ in range(5):
        cycle()
    assert proxy.scripts() - before == 10


def test_waiters_do_not_poll_and_only_the_head_is_woken(connect, proxy, rival, enqueue, fair):
    head, rest = connect(), connect(proxy.url)
    with rival:
        first = enqueue(rival, head.lock("name", fair=fair).acquire)
        enqueue(rival, head.lock("name", fair=fair).acquire)
        for _ in range(5):
            enqueue(rival, rest.lock("name", fair=fair).acquire)
        calls, messages = settled(proxy), proxy.pushed.count(b"message")
    assert first.result()
    throughout(0.3, lambda: (proxy.scripts(), proxy.pushed.count(b"message")) == (calls, messages))


def test_no_renewal_outlives_its_hold(connect, proxy):
    with connect(proxy.url, lease=STEADY).lock("name"):
        eventually(lambda: proxy.scripts() > 1)
    calls = settled(proxy)
    throughout(STEADY / 2, lambda: proxy.scripts() == calls)


@pytest.mark.threads
def test_no_key_is_left_after_two_leases(connect, server, namespace):
    lease = 0.5
    client, other, tokens = connect(lease=lease), connect(lease=lease), []
    for n in range(500):
        lock = client.lock(str(n), renew=False)
        lock.acquire()
        tokens.append(lock.token or 0)
        if n % 50 == 0:
            other.lock(str(n), renew=False).acquire(timeout=0.001)
        if n % 2:
            with contextlib.suppress(dlock.LockLostError):
                lock.release()
    with server.redis.pipeline(transaction=False) as pipe:
        for key in server.keys(namespace):
            pipe.pttl(key)
        assert all(ttl != -1 and ttl <= 2000 * lease for ttl in pipe.execute())
    eventually(lambda: server.keys(namespace), set(), within=2 * lease + SLACK)
    with connect().lock("499") as grant:
        assert grant.token > max(tokens)


def test_looking_writes_nothing(client, server, namespace):
    lock = client.lock("name")
    assert (lock.locked(), lock.queue_length(), lock.info().holders) == (False, 0, [])
    assert not server.keys(namespace)


def test_used_names_leave_no_memory_in_the_client(worker):
    user = worker()
    user("""
        import gc, sys
        other = connect()

        def blocks_after(names):
            for name in map(str, names):
                with client.lock(name):
                    if name.endswith("0"):
                        other.lock(name).acquire(timeout=0.001)
            gc.collect()
            return sys.getallocatedblocks()
    """)
    before = user("blocks_after(range(100))")
    user("blocks_after(range(100, 600))")
    # The timer keeps the last few entries until it next wakes.
    eventually(lambda: user("blocks_after([])") - before < 400)


def background(stage):
    """The threads and tasks that the harness did not start."""
    running = {*threading.enumerate(), *stage.loop.call(asyncio.all_tasks)}
    names = {x: x.name if isinstance(x, threading.Thread) else x.get_name() for x in running}
    return {x for x, name in names.items() if name != "harness"}


def test_waiting_on_many_names_takes_few_resources_and_returns_them(
    connect, proxy, stage, spawn, server, namespace
):
    names, interrupt = [str(n) for n in range(100)], dlock.Interrupt()
    holder, client = connect(flavor="threads"), connect(proxy.url)
    before = background(stage)
    for name in names:
        holder.lock(name).acquire()

    def visit(lock):
        lock.acquire(interrupt=interrupt)
        lock.release()

    waiters = [spawn(visit, client.lock(name)) for name in names]
    for name in names:
        eventually(holder.lock(name).queue_length, 1)
    assert not client.lock("0").acquire(timeout=0.01)
    assert proxy.connections() <= 2
    assert len(server.channels(namespace)) <= 2
    assert len(background(stage) - before) <= 12
    for name, waiter in zip(names[:50], waiters, strict=False):
        holder.lock(name).release()
        waiter.result()
    interrupt.set()
    for waiter in waiters[50:]:
        with pytest.raises(dlock.Interrupted):
            waiter.result()
    holder.close()
    eventually(lambda: background(stage) - before, set())
    eventually(lambda: server.channels(namespace), [])
    # What ended for lack of work starts again.
    with client.lock("again"):
        waiter = spawn(client.lock("again").acquire)
        eventually(client.lock("again").queue_length, 1)
    assert waiter.result()


def test_close_ends_threads_tasks_and_connections(connect, proxy, stage):
    client = connect(proxy.url)
    before = background(stage)
    client.lock("name").acquire()
    eventually(lambda: proxy.connections("subscriber"))
    client.close()
    eventually(lambda: (background(stage) - before, proxy.connections()), (set(), 0), within=4)


def test_the_timer_ends_though_it_was_set_for_a_far_renewal(connect, proxy, stage):
    before, lock = background(stage), connect(proxy.url).lock("name")
    with lock:
        eventually(lambda: proxy.connections("subscriber"))  # so only the renewal is left to time
        proxy.delay(0.3)
    proxy.heal()
    eventually(lambda: background(stage) - before, set())
