"""What a job gate needs: places in line, permits that change hands, and delayed releases."""

import asyncio
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import dlock
from support.kinds import handle, obstacle
from support.tasks import CROWD, until
from support.waiting import BRIEF, LONG, PATIENCE, SLACK, STEADY, eventually, takes, throughout

each_kind = pytest.mark.parametrize("kind", ["semaphore", "write", "read"])


@pytest.fixture
def other(stage):
    """A threaded client that meets no faults."""
    return stage.connect(flavor="threads")


def gate_of(client, permits=1, **options):
    return client.semaphore("name", permits, fair=True, **options)


# Places in line


@each_kind
def test_waiters_learn_their_places_and_move_up(client, other, spawn, kind):
    blocker, places, stop = obstacle(other, kind, "name"), [], dlock.Interrupt()
    blocker.acquire()
    gates, calls = [handle(client, kind, "name", fair=True) for _ in range(3)], []
    for gate, interrupt in zip(gates, [None, stop, None], strict=True):
        assert gate.position() is None
        calls.append(spawn(gate.acquire, on_queued=places.append, interrupt=interrupt))
        eventually(lambda: len(places), len(calls))
    assert places == [gate.position() for gate in gates] == [1, 2, 3]
    stop.set()
    with pytest.raises(dlock.Interrupted):
        calls[1].result()
    assert [gate.position() for gate in gates] == [1, None, 2]
    blocker.release()
    assert calls[0].result()
    assert [gate.position() for gate in gates] == [None, None, None if kind == "read" else 1]
    assert places == [1, 2, 3]


def test_one_who_does_not_wait_is_given_no_place(client):
    gate, places = gate_of(client, max_queue=0), []
    assert gate.acquire(on_queued=places.append)
    assert not gate.acquire(blocking=False, on_queued=places.append)
    with pytest.raises(dlock.QueueFull):
        gate.acquire(on_queued=places.append)
    with pytest.raises(TypeError, match="on_queued"):
        gate.acquire(on_queued=1)
    assert places == []


def test_an_error_in_on_queued_leaves_the_queue(client, other):
    gate_of(other).acquire()
    with pytest.raises(ZeroDivisionError):
        gate_of(client).acquire(on_queued=lambda place: place / 0)
    assert gate_of(other).queue_length() == 0


@pytest.mark.parametrize("fails", [False, True])
def test_a_permit_may_arrive_during_on_queued(client, other, fails):
    def on_queued(place):
        blocker.release()
        if fails:
            raise KeyError

    blocker, gate = gate_of(other), gate_of(client)
    blocker.acquire()
    if fails:
        with pytest.raises(KeyError):
            gate.acquire(on_queued=on_queued)
    else:
        assert gate.acquire(timeout=PATIENCE, on_queued=on_queued)
    assert blocker.available() == fails


def test_a_resent_request_is_told_its_own_place(connect, proxy, other, spawn):
    gate_of(other).acquire()
    places, gate = [], gate_of(connect(proxy.url))
    joining = proxy.hold_reply(lambda command: any(b'"room"' in word for word in command))
    spawn(gate.acquire, on_queued=places.append)
    joining.wait()
    spawn(gate_of(other).acquire)
    eventually(gate_of(other).queue_length, 2)
    proxy.cut("command")
    assert eventually(lambda: places) == [gate.position()] == [1]


async def test_on_queued_may_be_async_and_ask_for_the_position(aclient):
    async def on_queued(place):
        places.extend([place, await gate.position()])
        await gate.release()

    gate, places = gate_of(aclient), []
    await gate.acquire()
    assert await gate.acquire(on_queued=on_queued)
    assert places == [1, 1]


async def test_a_place_in_a_long_queue(aclient):
    crowd, last, places = gate_of(aclient), gate_of(aclient), []
    await crowd.acquire()
    tasks = [asyncio.create_task(crowd.acquire()) for _ in range(2 * CROWD)]
    await until(crowd.queue_length, 2 * CROWD)
    tasks.append(asyncio.create_task(last.acquire(on_queued=places.append)))
    await until(lambda: places, [2 * CROWD + 1])
    assert (await crowd.position(), await last.position()) == (1, 2 * CROWD + 1)
    await aclient.aclose()
    await asyncio.gather(*tasks, return_exceptions=True)


def test_processes_enter_in_the_order_of_their_places(worker, other):
    source = """
        gate, places = client.semaphore("name", 1, fair=True), []
        gate.acquire(on_queued=places.append)
        token = gate.token
        gate.release()
        places, token
    """
    gate, processes, calls = gate_of(other), [worker() for _ in range(3)], []
    with gate:
        for process in processes:
            calls.append(process.start(source))
            eventually(gate.queue_length, len(calls))
        processes[1].kill()
    (first, early), (last, late) = calls[0].result(), calls[2].result()
    assert (first, last, early < late) == ([1], [3], True)


# A dispatcher and its workers


def test_a_worker_returns_the_very_permit_that_it_was_handed(client, actor):
    gate, grants = gate_of(client, 3), []
    for _ in range(3):
        gate.acquire()
        grants.append(gate.grant)
    actor()(gate.release, grant=grants[1])
    assert ([grant.valid for grant in grants], gate.available()) == ([True, False, True], 1)
    with pytest.raises(dlock.NotOwnerError):
        actor()(gate.release, grant=grants[1])
    assert gate.available() == 1


def test_a_permit_outlives_its_dispatcher(client, actor):
    gate, dispatcher = gate_of(client, lease=STEADY), actor()
    grant = dispatcher(gate.hold().__enter__)
    dispatcher.end()
    throughout(STEADY + 0.1, lambda: grant.valid)
    gate.release(grant=grant)
    assert gate.available() == 1


def test_a_worker_whose_permit_was_lost_frees_no_other(client, other, actor):
    gate = gate_of(client)
    lost = gate.hold().__enter__()
    other.break_lock("name")
    fresh = gate.hold().__enter__()
    with pytest.raises(dlock.LockLostError):
        actor()(gate.release, grant=lost)
    assert (fresh.valid, gate.available()) == (True, 0)


def test_a_pool_runs_no_more_jobs_than_there_are_permits(client):
    def job(grant):
        running.append(grant)
        time.sleep(0.002)
        seen = len(running), grant.valid
        running.remove(grant)
        gate.release(grant=grant)
        return seen

    gate, running = gate_of(client, 3), []
    with ThreadPoolExecutor(8) as pool:
        jobs = [pool.submit(job, gate.hold(PATIENCE).__enter__()) for _ in range(50)]
    assert {job.result() for job in jobs} <= {(1, True), (2, True), (3, True)}
    assert gate.available() == 3


async def test_a_done_callback_may_return_the_permit(aclient):
    gate = gate_of(aclient)
    for _ in range(3):
        assert await gate.acquire(timeout=PATIENCE)
        job = asyncio.create_task(asyncio.sleep(0))
        job.add_done_callback(lambda _, grant=gate.grant: gate.release(grant=grant))
    await until(gate.available, 1)


# release_after


@each_kind
def test_release_after_ends_the_grant_now_and_admits_a_waiter_later(client, other, enqueue, kind):
    mine, theirs = handle(client, kind, "name"), obstacle(other, kind, "name")
    grant = mine.hold().__enter__()
    waiter = enqueue(theirs, theirs.acquire)
    with takes(BRIEF - 0.002, BRIEF + SLACK):  # Redis counts in whole milliseconds.
        mine.release_after(BRIEF)
        assert (grant.valid, grant.lost.is_set(), mine.owned()) == (False, False, False)
        assert waiter.result()


@pytest.mark.parametrize("owner", [None, "job"])
@pytest.mark.parametrize("kind", ["semaphore", "write"])
def test_release_after_keeps_out_the_former_owner_too(client, other, kind, owner):
    mine = handle(client, kind, "name", owner=owner)
    mine.acquire()
    mine.release_after(timedelta(seconds=LONG))
    assert not mine.acquire(blocking=False)
    with pytest.raises(dlock.NotOwnerError):
        mine.release()
    assert len(other.break_lock("name")) == 1
    assert mine.acquire(blocking=False)


def test_release_after_keeps_out_an_owner_that_held_through_two_clients(client, other):
    mine, theirs = client.lock("name", owner="job"), other.lock("name", owner="job")
    mine.acquire()
    with theirs:
        mine.release_after(LONG)
    assert not theirs.acquire(blocking=False)


@pytest.mark.parametrize("end", ["kill", "exit"])
def test_release_after_outlasts_the_process_and_its_lease(worker, other, end):
    process = worker()
    source = "lock = client.lock('name', lease=lease); lock.acquire(); lock.release_after(delay)"
    process(source, lease=STEADY, delay=LONG)
    getattr(process, end)()
    (holder,) = other.info("name").holders
    assert LONG - PATIENCE < holder.expires_in <= LONG + 0.002
    assert not other.lock("name").acquire(blocking=False)


def test_release_after_no_time_is_a_release(lock, rival):
    lock.acquire()
    lock.release_after(0)
    assert rival.acquire(timeout=PATIENCE)


@pytest.mark.fair
def test_release_after_refuses_and_changes_nothing(lock, rival):
    with pytest.raises(dlock.NotOwnerError):
        lock.release_after(1)
    with lock:
        with lock, pytest.raises(RuntimeError, match="2 times"):
            lock.release_after(1)
        for bad in (-1, float("nan"), float("inf")):
            with pytest.raises(ValueError, match="seconds"):
                lock.release_after(bad)
    assert not rival.locked()


@pytest.mark.fair
def test_release_after_a_loss_leaves_the_successor_alone(lock, rival, other):
    lock.acquire()
    other.break_lock("name")
    with rival, pytest.raises(dlock.LockLostError):
        lock.release_after(LONG)
    assert not rival.locked()


@pytest.mark.parametrize("fault", ["reply", "request"])
def test_a_resent_release_after_takes_effect_once(connect, proxy, other, fault):
    def lingers(command):
        return any(b'"linger"' in word for word in command)

    gate = gate_of(connect(proxy.url), 2)
    gate.acquire()
    gate.acquire()
    trap = proxy.drop_reply(lingers) if fault == "reply" else proxy.hold_request(lingers, cut=True)
    gate.release_after(10 * LONG)
    trap.deliver()
    gate.release()
    (holder,) = other.info("name").holders
    assert (holder.expires_in > LONG, gate.available()) == (True, 1)


def test_release_after_leaves_no_key(connect, server, namespace):
    gate = gate_of(connect(lease=STEADY))
    gate.acquire()
    gate.release_after(BRIEF)
    eventually(lambda: server.keys(namespace), set(), within=BRIEF + 2 * STEADY + SLACK)
