"""Narrow interleavings, each of which would break a promise if the protocol ignored it."""

import asyncio
import gc
import logging
import threading
import time
from pathlib import Path

import pytest

import dlock
from dlock._session import table
from support.proxy import is_script
from support.waiting import BRIEF, PATIENCE, STEADY, eventually, throughout


def naming(text):
    return lambda command: is_script(command) and text in b" ".join(command[3:])


@pytest.mark.threads
def test_a_blocked_log_handler_delays_no_renewal(client, server, namespace):
    entered, resume = threading.Event(), threading.Event()

    class Stuck(logging.Handler):
        def emit(self, record):
            entered.set()
            resume.wait(PATIENCE)

    doomed, healthy = (client.lock(name, lease=STEADY) for name in ("doomed", "healthy"))
    doomed.acquire()
    healthy.acquire()
    grant = doomed.grant
    logging.getLogger("dlock").addHandler(handler := Stuck())
    try:
        server.redis.delete(f"{namespace}:{{doomed}}")
        assert entered.wait(PATIENCE)
        assert grant.lost.is_set()
        throughout(STEADY * 1.2, healthy.owned)
    finally:
        resume.set()
        logging.getLogger("dlock").removeHandler(handler)


def test_a_release_elsewhere_is_seen_though_nobody_was_listening(connect, proxy):
    client = connect(proxy.url)
    proxy.refuse("subscriber")
    client.lock("other").acquire()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(table, "LISTEN_AFTER", 1.5)  # so that the other hold subscribes first
        lock = client.lock("name", owner="job", renew=False)
        lock.acquire()
    grant = lock.grant
    connect().lock("name", owner="job").release()
    proxy.heal()
    eventually(lambda: not grant.valid)


@pytest.mark.filterwarnings("ignore::ResourceWarning")
@pytest.mark.skipif(not Path("/proc/self/fd").exists(), reason="counts open files in /proc")
def test_a_client_that_moves_from_loop_to_loop_leaks_no_files(url, namespace):
    client = dlock.asyncio.Client(url, namespace=namespace)

    async def job():
        async with client.lock("name"):
            pass

    def files_after(jobs):
        for _ in range(jobs):
            asyncio.run(job())
        gc.collect()
        return len(list(Path("/proc/self/fd").iterdir()))

    before = files_after(1)
    assert files_after(30) < before + 5
    asyncio.run(client.aclose())
    gc.collect()


@pytest.mark.fair
def test_a_new_acquire_is_no_re_entry_into_a_released_hold(connect, proxy, rival, enqueue):
    lock = connect(proxy.url).lock("name", fair=True)
    lock.acquire()
    token = lock.token
    waiter = enqueue(rival, rival.acquire)
    proxy.reject("NOPERM not just now", naming(b'"count":0'))
    with pytest.raises(dlock.UnavailableError):
        lock.release()
    assert not lock.acquire(blocking=False)
    assert waiter.result()
    assert rival.info().holders[0].token > token


def test_a_stuck_renewal_of_a_long_lease_does_not_cost_a_short_one(connect, proxy):
    client = connect(proxy.url)
    long, short = client.lock("long", lease=8), client.lock("short", lease=STEADY)
    long.acquire()
    short.acquire()
    for _ in range(2):  # the check that follows subscribing, and then a renewal
        trap = proxy.drop_reply(naming(b"{long}"), cut=False)
    trap.wait()
    throughout(STEADY * 1.2, short.owned)


def test_news_of_a_short_lease_outlives_the_waiter_who_got_it(connect, enqueue):
    holder = connect().lock("name", owner="job")
    holder.acquire()
    quit_early = dlock.Interrupt()
    first = enqueue(holder, connect().lock("name").acquire, interrupt=quit_early)
    second = enqueue(holder, connect().lock("name").acquire)
    barger = connect().lock("name", owner="job", lease=1, renew=False)
    barger.acquire()
    holder.release()
    quit_early.set()
    with pytest.raises(dlock.Interrupted):
        first.result()
    assert second.result()


async def test_overlapping_releases_report_no_loss(aclient):
    lost = []
    lock = aclient.lock("name", on_lost=lost.append)
    await lock.acquire()
    await lock.acquire()
    await asyncio.gather(lock.release(), lock.release())
    assert not await lock.locked()
    assert lost == []


def test_a_receipt_outlasts_the_short_lease_of_a_later_holder(connect, proxy):
    lock, brief = connect(proxy.url).lock("name"), connect().lock("name", lease=BRIEF)
    with lock:
        pass
    late_copy = proxy.hold_request(naming(b'"entry"'), cut=True)
    with lock:
        pass
    brief.acquire()
    brief.release()
    time.sleep(2 * BRIEF)
    late_copy.deliver()
    assert not brief.locked()


def test_close_resends_its_releases(connect, proxy):
    client = connect(proxy.url)
    client.lock("name").acquire()
    proxy.reject("LOADING Redis is loading", naming(b'"count":0'))
    client.close()
    assert not connect().lock("name").locked()


@pytest.mark.threads
def test_a_thread_that_fails_to_start_does_not_end_renewal(client, monkeypatch):
    start, failed = threading.Thread.start, set()

    def fail_once(thread):
        if thread.name in {"dlock-subscriber", "dlock-renewer"} - failed:
            failed.add(thread.name)
            raise RuntimeError("can't start new thread")
        start(thread)

    monkeypatch.setattr(threading.Thread, "start", fail_once)
    with client.lock("name", lease=STEADY) as grant:
        throughout(STEADY * 1.2, lambda: grant.valid)
    assert len(failed) == 2


def test_a_named_owner_releases_its_present_hold_though_it_knows_only_an_old_one(connect, proxy):
    proxy.refuse("subscriber")
    here, there = (
        c.lock("name", owner="job", renew=False) for c in (connect(proxy.url), connect())
    )
    here.acquire()
    there.release()
    there.acquire()
    here.release()
    assert not there.locked()


def test_a_release_of_permits_that_are_gone_takes_as_many_elsewhere_and_no_more(connect, proxy):
    proxy.refuse("subscriber")  # so that `here` never hears of what `there` does
    here, there = (
        c.semaphore("name", 9, owner="job", renew=False) for c in (connect(proxy.url), connect())
    )
    here.acquire(permits=2)
    here.acquire(permits=3)
    there.release(5)
    there.acquire(permits=4)
    here.release(3)
    assert (there.available(), here.hold_count) == (8, 2)


async def test_a_blocked_event_loop_is_not_taken_for_a_silent_server(aclient):
    async def cycle(name):
        time.sleep(0.02)  # noqa: ASYNC251 (together, longer than Redis is given to answer)
        async with aclient.lock(name).hold(timeout=0):
            pass

    await asyncio.gather(*(cycle(str(n)) for n in range(75)))


@pytest.mark.threads
def test_a_grant_that_is_delivered_after_its_break_is_not_believed(connect, enqueue, monkeypatch):
    """Two threads read messages, and renewals' replies bring the same news, in any order."""
    lock, other = connect().lock("name", fair=True), connect()
    deliver, early = table.Table.deliver, []

    def swapped(self, message):
        if self is not lock._sessions.current.table:
            return deliver(self, message)
        if not early:
            return early.append(message)
        deliver(self, message)
        return deliver(self, early[0])

    monkeypatch.setattr(table.Table, "deliver", swapped)
    with other.lock("name"):
        waiter = enqueue(lock, lambda: lock.acquire() and lock.token)
    (broken,) = other.break_lock("name")
    assert waiter.result() > broken.token
