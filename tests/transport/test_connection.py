"""Many callers on one pipelined connection, when some are cut short or Redis is silent."""

import asyncio
import itertools
import signal
import threading
import time

import pytest

import dlock
from dlock._runtime.threads import Threads
from dlock._transport import connection
from dlock._transport.connection import Connection
from dlock._transport.request import Request
from support.interrupts import keyboard_interrupt
from support.topologies import Replicated
from support.waiting import SLACK, STEADY, eventually, takes


@pytest.fixture
def group(_cleanup, tmp_path):
    return _cleanup(Replicated(tmp_path, 1))


def cycle(lock):
    with lock as grant:
        return grant.name


async def acycle(lock):
    async with lock as grant:
        return grant.name


def test_callers_share_one_connection_and_do_not_wait_for_each_other(connect, proxy, spawn):
    client, names = connect(proxy.url), [str(n) for n in range(40)]
    cycle(client.lock("warm-up"))
    accepted, calls = proxy.accepted, proxy.scripts()
    proxy.stall()
    callers = [spawn(cycle, client.lock(name)) for name in names]
    eventually(lambda: proxy.scripts() >= calls + len(names))
    proxy.heal()
    assert [caller.result() for caller in callers] == names
    assert proxy.connections("command") == 1 or proxy.accepted > accepted


def test_a_reply_that_nobody_waits_for_goes_to_nobody_else(connect, proxy, stage):
    client = connect(proxy.url)
    stage.connect(flavor="threads").lock("busy").acquire()
    cycle(client.lock("warm-up"))
    proxy.stall()
    with pytest.raises(dlock.UnavailableError):
        client.lock("free").acquire(blocking=False)
    proxy.heal()
    assert not client.lock("busy").acquire(blocking=False)
    eventually(client.lock("free").locked, False)


async def test_a_cancelled_caller_leaves_its_slot(aclient):
    for lag in range(8):
        tasks = [asyncio.create_task(acycle(aclient.lock(str(n)))) for n in range(20)]
        for _ in range(lag):
            await asyncio.sleep(0)
        for task in tasks[::2]:
            task.cancel()
        assert await asyncio.gather(*tasks[1::2]) == [str(n) for n in range(1, 20, 2)]
        await asyncio.wait(tasks)


async def test_a_cancelled_first_caller_fails_no_other(aclient):
    first, second = (asyncio.create_task(aclient.infos()) for _ in range(2))
    await asyncio.sleep(0)
    first.cancel()
    assert await second == []


async def test_a_crowd_sends_a_missing_script_whole_only_once(stage, start_server):
    server = start_server()
    client = stage.connect(server.url, flavor="asyncio").raw
    await asyncio.gather(*(client.lock(str(n)).acquire() for n in range(300)))
    assert server.redis.info("commandstats")["cmdstat_eval"]["calls"] <= 2  # and a renewal's


async def test_a_batch_shares_a_wait(stage, group):
    client = stage.connect(group.url, flavor="asyncio", replicas=1).raw
    assert all(await asyncio.gather(*(client.lock(str(n)).acquire() for n in range(300))))
    assert 1 <= group.nodes[0].redis.info("commandstats")["cmdstat_wait"]["calls"] < 30


async def test_a_renewal_passes_the_backlog(stage, proxy, monkeypatch):
    monkeypatch.setattr(connection, "WINDOW", 1)
    client = stage.connect(proxy.url, flavor="asyncio").raw
    async with client.lock("held", lease=STEADY) as grant:
        proxy.delay(0.02, "command")
        names = range(int(2 * STEADY / 0.02))
        # They take two leases, and none of them is late: one attempt is always made.
        assert all(await asyncio.gather(*(client.lock(str(n)).acquire(False) for n in names)))
        assert grant.valid
    proxy.heal()


async def test_a_crowd_on_a_frozen_server_keeps_its_timeouts(stage, start_server):
    server = start_server()
    client = stage.connect(server.url, flavor="asyncio").raw
    await acycle(client.lock("warm-up"))
    locks = [client.lock(str(n)) for n in range(connection.WINDOW + 100)]
    server.pause()
    with takes(1, 2 + SLACK):
        tries = (lock.acquire(timeout=1) for lock in locks)
        errors = await asyncio.gather(*tries, return_exceptions=True)
    server.resume()
    assert {type(error) for error in errors} == {dlock.UnavailableError}


@pytest.mark.threads
def test_a_timeout_holds_behind_a_crowd_of_threads(connect, proxy):
    client, start = connect(proxy.url), threading.Barrier(401)
    cycle(client.lock("warm-up"))

    def visit(name):
        start.wait()
        cycle(client.lock(name))

    crowd = [threading.Thread(target=visit, args=[str(n)]) for n in range(400)]
    proxy.delay(0.1, "command")
    for thread in crowd:
        thread.start()
    start.wait()
    time.sleep(0.05)
    with takes(at_most=1.1 + SLACK):
        assert client.lock("late").acquire(timeout=0.1)
    for thread in crowd:
        thread.join()
    proxy.heal()


@pytest.mark.threads
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_ctrl_c_in_the_thread_that_reads_strands_no_other_caller(client, spawn):
    stop = threading.Event()

    def work(name):
        while not stop.is_set():
            assert cycle(client.lock(name)) == name

    others, places, lock = [spawn(work, name) for name in "abc"], set(), client.lock("name")
    lock.locked()
    try:
        for nth in range(300):
            with keyboard_interrupt(nth % 60, 1) as fired:
                lock.locked()
            places.update(fired)
    finally:
        stop.set()
    for other in others:
        other.result()
    assert any("from Connection." in place for place in places)


@pytest.mark.threads
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("kind", ["lock", "again", "hold", "semaphore", "multilock", "condition"])
def test_ctrl_c_at_every_call_of_a_block(connect, kind):
    """The lease is long and this thread lives on, so only a real clean-up frees the lock."""
    client, other, places = connect(), connect(), {}
    for nth in itertools.count():
        name = str(nth)
        lock = block = client.lock(name)
        if kind == "again":
            lock.acquire()
        elif kind in ("hold", "condition"):
            block = getattr(lock, kind)()
        elif kind != "lock":
            lock = block = (
                client.semaphore(name, 1)
                if kind == "semaphore"
                else client.multilock([name, name + "+"])
            )
        with keyboard_interrupt(nth, 1) as fired, block:
            pass
        if kind == "again":
            lock.release()
        assert not lock.owned(), fired
        if not fired:
            break
        places[name] = fired
    assert len(places) > 50
    eventually(
        lambda: [places[info.name.rstrip("+")] for info in other.infos() if info.holders], []
    )


@pytest.mark.threads
def test_a_signal_handler_may_use_the_client_while_its_thread_reads(connect, proxy):
    client, seen = connect(proxy.url), []
    cycle(client.lock("warm-up"))
    trap = proxy.hold_reply()
    before = signal.signal(signal.SIGUSR1, lambda *_: seen.append(cycle(client.lock("inner"))))
    main = threading.main_thread().ident
    sender = threading.Thread(
        target=lambda: [trap.wait(), signal.pthread_kill(main, signal.SIGUSR1)]
    )
    sender.start()
    try:
        assert cycle(client.lock("outer")) == "outer"
        sender.join()
        eventually(lambda: seen, ["inner"])
    finally:
        signal.signal(signal.SIGUSR1, before)


@pytest.mark.threads
def test_a_handler_may_use_the_client_at_any_call(client):
    outer, inner = client.lock("outer"), client.lock("inner")
    cycle(outer)
    for nth in itertools.count():
        with keyboard_interrupt(nth, 1, handler=lambda: cycle(inner)) as fired:
            cycle(outer)
        if not fired:
            break
    eventually(client.infos, [])


@pytest.mark.threads
def test_on_lost_may_be_async_in_threads(client):
    lost = []

    async def on_lost(grant):
        await asyncio.sleep(0)
        lost.append(grant.name)

    client.lock("name", on_lost=on_lost).acquire()
    client.break_lock("name")
    eventually(lambda: lost, ["name"])


class Echo:
    """A stream whose server answers each request with the request itself, once it is told to."""

    def __init__(self):
        self.written = b""

    def write(self, data, more=False):
        self.written += data

    def answer(self, connection):
        while self.written and not connection.error:
            replies, self.written = self.written, b""
            connection.received(replies)

    def start(self, receiver): ...
    def set_alarm(self, when): ...
    def read_briefly(self): ...
    def close(self): ...


@pytest.mark.parametrize(
    ("idle", "patience", "steps"),
    [(True, 1.0, 6), (False, 0.5, 6), (False, 1.0, 5)],
    ids=["idle", "through the backlog", "straight behind another"],
)
def test_a_reply_that_comes_just_after_ctrl_c_cannot_put_replies_out_of_step(idle, patience, steps):
    """Another thread may read before the interrupted one has cleaned up."""
    for nth in itertools.count():
        connection = Connection(Threads(), stream := Echo())
        requests = {word: Request(b"+%b\r\n" % word) for word in (b"a", b"b", b"c", b"d")}
        a, b, c, d = requests.values()
        if not idle:
            connection._submit([a], 1.0, False)
        with keyboard_interrupt(nth, 1) as fired:
            if not connection.send_if_fresh(b, patience, False):
                connection._submit([b], patience, False)
        stream.answer(connection)
        connection._submit([c, d], 1.0, False)
        stream.answer(connection)
        for word, request in requests.items():
            assert request.outcome == word or isinstance(request.outcome, Exception), fired
        if not fired:
            break
    assert nth >= steps
