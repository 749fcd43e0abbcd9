"""A parked thread reads the subscriber's socket itself. Nobody else's news may suffer for it.

The leases are long, so no renewal can make up for a message that was stranded.
"""

import contextlib
import gc
import itertools
import os
import select
import socket
import sys
import threading

import pytest

import dlock
from dlock._runtime import sockets
from dlock._session.table import Table
from support.interrupts import keyboard_interrupt
from support.waiting import LONG, PATIENCE, eventually

pytestmark = pytest.mark.threads
linux = pytest.mark.skipif(sys.platform != "linux", reason="it needs /proc")
HAS_EXCLUSIVE_WAKEUPS = hasattr(select, "EPOLLEXCLUSIVE")  # conda-forge's Python lacks it


def visit(lock):
    with lock:
        return threading.current_thread()


@pytest.fixture
def deliverers(monkeypatch):
    threads, deliver = [], Table.deliver

    def record(self, message):
        threads.append(threading.current_thread())
        deliver(self, message)

    monkeypatch.setattr(Table, "deliver", record)
    return threads


def reads_its_own_grant(lock, holder, enqueue, deliverers):
    with holder:
        waiter = enqueue(holder, visit, lock)
    return waiter.result() is deliverers[-1]


@pytest.mark.skipif(not HAS_EXCLUSIVE_WAKEUPS, reason="it needs EPOLLEXCLUSIVE")
def test_a_parked_thread_reads_its_own_grant(connect, enqueue, deliverers):
    lock, holder = (connect().lock("name", fair=True) for _ in range(2))
    # If the grant comes before it has parked, the subscriber rightly reads it.
    eventually(lambda: reads_its_own_grant(lock, holder, enqueue, deliverers))


@pytest.mark.parametrize("missing", [["epoll"], ["epoll", "poll"]], ids=["poll", "select"])
def test_without_epoll_the_subscriber_reads(connect, enqueue, deliverers, monkeypatch, missing):
    lock, holder = (connect().lock("name", fair=True) for _ in range(2))
    for name in missing:
        monkeypatch.delattr(select, name, raising=False)
    assert not any(reads_its_own_grant(lock, holder, enqueue, deliverers) for _ in range(5))


def test_with_green_sockets_the_subscriber_reads(connect, enqueue, deliverers, monkeypatch):
    """gevent's `patch_all(aggressive=False)` leaves an epoll that would block every greenlet."""
    lock, holder = (connect().lock("name", fair=True) for _ in range(2))
    monkeypatch.setattr(socket, "socket", type("Green", (socket.socket,), {}))
    assert not any(reads_its_own_grant(lock, holder, enqueue, deliverers) for _ in range(5))


def test_a_holder_hears_of_a_break_while_another_thread_is_parked(connect, enqueue):
    client, other = connect(), connect()
    with other.lock("busy") as busy:
        waiter = enqueue(other.lock("busy"), visit, client.lock("busy"))
        for name in "abc":
            held = client.lock(name)
            held.acquire()
            grant = held.grant
            other.break_lock(name)
            assert grant.lost.wait(PATIENCE)
        assert busy.valid
    waiter.result()


def test_a_burst_of_messages_reaches_every_thread(connect, proxy, spawn):
    client, opener = connect(proxy.url), connect().latch("gate", 1)
    waiters = [spawn(client.latch("gate", 1).wait) for _ in range(200)]
    eventually(lambda: (info := client.info("gate")) and len(info.waiters), 200)
    proxy.stall("subscriber")  # so that they come in one piece, larger than one read
    opener.count_down()
    proxy.heal()
    assert all(waiter.result() for waiter in waiters)


def test_what_the_parked_thread_leaves_unread_is_read_at_once(connect, spawn, monkeypatch):
    """Over TLS a read gives one message, however many came with the one wake-up."""

    def sleep_long(until):
        sleepers.add(threading.current_thread().name)
        return LONG

    monkeypatch.setattr(sockets, "_CHUNK", 200)
    client, waiters, sleepers = connect(), [], set()
    while len(waiters) < 20:
        waiters.append(spawn(client.latch("gate", 1).wait))
        eventually(lambda: (info := client.info("gate")) and len(info.waiters), len(waiters))
    # Or else the subscriber would read a little more twice a second.
    monkeypatch.setattr(sockets, "time_left", sleep_long)
    eventually(lambda: "dlock-subscriber" in sleepers)
    client.latch("gate", 1).count_down()
    assert all(waiter.result() for waiter in waiters)


@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_ctrl_c_in_the_thread_that_reads_strands_no_other_waiter(connect, spawn):
    client, other = connect(), connect()
    places = set()

    def pass_on(name):
        """Once the main thread is parked, has a later waiter's grant come, and then its own."""
        mine, theirs = other.lock(f"main {name}"), other.lock(f"other {name}")
        with mine:
            with theirs:
                ready.set()
                eventually(lambda: done.is_set() or mine.queue_length())
                waiter = spawn(visit, client.lock(theirs.name, fair=True))
                eventually(theirs.queue_length, 1)
            waiter.result()

    # The calls that come before a read vary with timing, so one pass can step over it.
    reads = {"Parser.feed from _Connection.received"} if HAS_EXCLUSIVE_WAKEUPS else set()
    for attempt in range(5):
        for nth in itertools.count():
            name, ready, done = f"{attempt}.{nth}", threading.Event(), threading.Event()
            lock, job = client.lock(f"main {name}", fair=True), spawn(pass_on, name)
            assert ready.wait(PATIENCE)
            with keyboard_interrupt(nth, 1) as fired:
                lock.acquire()
            done.set()
            job.result()
            if not fired:
                break
            places.update(fired)
        if reads <= places:
            break
    assert reads <= places


@contextlib.contextmanager
def no_collector():
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


@linux
def test_a_closed_client_leaves_no_file_open(url, namespace, connect, enqueue):
    other = connect()
    holder = other.lock("name")
    # A client subscribes, and opens files for that, once a hold has lasted. A waiter makes the
    # other client subscribe before the first count, and stay subscribed.
    (busy := other.lock("busy")).acquire()
    enqueue(busy, busy.acquire)

    def files_after_a_wait():
        with dlock.Client(url, namespace=namespace) as client:
            with holder:
                waiter = enqueue(holder, visit, client.lock("name"))
            waiter.result()
        return len(os.listdir("/proc/self/fd"))  # noqa: PTH208

    with no_collector():
        first = files_after_a_wait()
        assert min([files_after_a_wait() for _ in range(8)][-3:]) < first + 6


@linux
def test_a_lost_connection_leaves_no_file_open(connect, proxy, enqueue):
    lock, holder = connect(proxy.url).lock("name"), connect().lock("name")

    def files_after_a_cut():
        before = proxy.accepted
        proxy.cut("subscriber")
        eventually(lambda: proxy.accepted > before and proxy.connections("subscriber"))
        return len(os.listdir("/proc/self/fd"))  # noqa: PTH208

    with holder:
        waiter = enqueue(holder, visit, lock)
        with no_collector():
            first = files_after_a_cut()
            assert min([files_after_a_cut() for _ in range(8)][-3:]) < first + 12
    waiter.result()
