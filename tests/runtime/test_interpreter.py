"""The runtime on interpreters that differ from the usual one, and its few undocumented needs."""

import asyncio
import gc
import socket
import subprocess
import sys
import threading
import time

import pytest

from dlock._errors import NoThread
from dlock._runtime.base import clock
from dlock._runtime.parking import ThreadParker
from dlock._runtime.tasks import Tasks
from dlock._runtime.threads import Threads, run
from support.waiting import LONG, PATIENCE, takes


class ProfiledLock:
    """As a lock profiler puts in place of `threading.Lock`."""

    make = staticmethod(threading.Lock)

    def __init__(self):
        self._lock = self.make()

    def acquire(self, *args, **kwargs):
        return self._lock.acquire(*args, **kwargs)

    def release(self, *_):
        self._lock.release()

    def locked(self):
        return self._lock.locked()

    __enter__, __exit__ = acquire, release


def test_threads_contend_with_a_wrapped_threading_lock(connect, spawn, fair, monkeypatch):
    monkeypatch.setattr(threading, "Lock", ProfiledLock)
    lock, inside = connect().lock("name", fair=fair), []

    def work():
        for _ in range(50):
            with lock.hold(PATIENCE) as grant:
                inside.append(grant.token)
                assert lock.locked()
                assert inside.pop() == grant.token
                assert not inside

    for worker in [spawn(work) for _ in range(6)]:
        worker.result()


def test_a_parker_may_be_unparked_twice_with_a_wrapped_threading_lock(monkeypatch):
    monkeypatch.setattr(threading, "Lock", ProfiledLock)
    parker = ThreadParker()
    run(parker.park(clock() + 0.01))
    parker.unpark()
    parker.unpark()
    with takes():
        run(parker.park(clock() + LONG))


@pytest.mark.threads
def test_threads_that_share_a_socket_may_be_switched_at_any_instruction(client, spawn):
    """As without the GIL. With it, Python switches threads only at calls and loops."""

    def switch(frame, event, arg):
        if not frame.f_code.co_filename.endswith(("sockets.py", "parking.py")):
            return None
        frame.f_trace_opcodes = True
        time.sleep(1e-6)
        return switch

    def work(lock):
        sys.settrace(switch)
        try:
            return [lock.locked() for _ in range(40)]
        finally:
            sys.settrace(None)

    for worker in [spawn(work, client.lock(str(n))) for n in range(8)]:
        assert not any(worker.result())


COARSE_CLOCK = """
import asyncio, sys, time
fine = time.monotonic
time.monotonic = lambda: fine() // 0.0156 * 0.0156
del time.clock_gettime
import dlock, dlock.asyncio

url, namespace, flavor = sys.argv[1:]
settings = {"namespace": namespace, "lease": 0.1}

async def main():
    rival, overlaps = dlock.Client(url, **settings), 0
    async with dlock.asyncio.Client(url, **settings) as in_tasks:
        client = in_tasks if flavor == "asyncio" else dlock.Client(url, **settings)
        for name in map(str, range(16)):
            time.sleep(int(name) / 1000)  # to begin at each phase of the clock's step
            lock, theirs = client.lock(name, renew=False), rival.lock(name)
            acquired = lock.acquire()
            if flavor == "asyncio":
                await acquired
            grant = lock.grant
            time.sleep(0.08)
            while not theirs.acquire(blocking=False):
                pass
            overlaps += bool(grant and grant.valid)
    print(overlaps)

asyncio.run(main())
"""


def test_a_coarse_monotonic_clock_makes_no_second_holder(url, namespace, flavor):
    """Windows has such a clock before Python 3.13."""
    command = [sys.executable, "-c", COARSE_CLOCK, url, namespace, flavor]
    assert subprocess.check_output(command, text=True, timeout=3 * PATIENCE) == "0\n"


@pytest.mark.skipif(sys.platform != "linux", reason="other systems may allow such a stack")
def test_pythons_refusal_to_start_a_thread_is_recognized_by_its_words():
    usual = threading.stack_size(2**60)
    try:
        with pytest.raises(NoThread):
            Threads().spawn(lambda: asyncio.sleep(0), "never")
    finally:
        threading.stack_size(usual)


def test_a_job_left_pending_by_a_closed_loop_is_not_logged():
    """It rests on asyncio's private `_log_destroy_pending`."""
    loop, logged = asyncio.new_event_loop(), []
    loop.set_exception_handler(lambda _, context: logged.append(context["message"]))
    Tasks(loop).spawn(lambda: asyncio.Event().wait(), "pending")
    loop.run_until_complete(asyncio.sleep(0))
    loop.close()
    gc.collect()
    assert not logged


@pytest.mark.filterwarnings("ignore:unclosed transport")
def test_a_socket_is_closed_after_its_loop():
    """It rests on the private `_sock` of asyncio's socket wrapper."""
    loop, (ours, theirs) = asyncio.new_event_loop(), socket.socketpair()
    transport, _ = loop.run_until_complete(loop.create_connection(asyncio.Protocol, sock=ours))
    runtime = Tasks(loop)
    stream = runtime.stream(transport, lambda: None)
    loop.close()
    stream.drop(forked=False)
    with theirs:
        theirs.settimeout(PATIENCE)
        assert theirs.recv(1) == b""


SIGNALLED = """
import signal, threading
from dlock._runtime.base import new_mutex

def interrupt(*_):
    raise KeyboardInterrupt

def spin(mutex):
    signal.setitimer(signal.ITIMER_REAL, 0.0002)
    while True:
        with mutex:
            pass

def use(mutex):
    with mutex:
        pass

signal.signal(signal.SIGALRM, interrupt)
for _ in range(200):
    try:
        spin(mutex := new_mutex())
    except KeyboardInterrupt:
        (other := threading.Thread(target=use, args=[mutex], daemon=True)).start()
        other.join(15)
        assert not other.is_alive(), "the mutex was left held"
"""


def test_a_real_signal_never_leaves_a_mutex_held():
    subprocess.run([sys.executable, "-c", SIGNALLED], check=True, timeout=3 * PATIENCE)
