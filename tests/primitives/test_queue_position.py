"""A waiter's place in the queue: `on_queued` and `position`."""

import asyncio

import pytest

import dlock
from support.kinds import handle, obstacle
from support.tasks import CROWD, until
from support.waiting import PATIENCE, eventually

each_kind = pytest.mark.parametrize("kind", ["semaphore", "write", "read"])


@pytest.fixture
def other(stage):
    """A threaded client that meets no faults."""
    return stage.connect(flavor="threads")


def semaphore_of(client, permits=1, **options):
    return client.semaphore("name", permits, fair=True, **options)


@each_kind
def test_waiters_learn_their_places_and_move_up(client, other, spawn, kind):
    blocker, places, stop = obstacle(other, kind, "name"), [], dlock.Interrupt()
    blocker.acquire()
    handles, calls = [handle(client, kind, "name", fair=True) for _ in range(3)], []
    for each, interrupt in zip(handles, [None, stop, None], strict=True):
        assert each.position() is None
        calls.append(spawn(each.acquire, on_queued=places.append, interrupt=interrupt))
        eventually(lambda: len(places), len(calls))
    assert places == [each.position() for each in handles] == [1, 2, 3]
    stop.set()
    with pytest.raises(dlock.Interrupted):
        calls[1].result()
    assert [each.position() for each in handles] == [1, None, 2]
    blocker.release()
    assert calls[0].result()
    assert [each.position() for each in handles] == [None, None, None if kind == "read" else 1]
    assert places == [1, 2, 3]


def test_one_who_does_not_wait_is_given_no_place(client):
    semaphore, places = semaphore_of(client, max_queue=0), []
    assert semaphore.acquire(on_queued=places.append)
    assert not semaphore.acquire(blocking=False, on_queued=places.append)
    with pytest.raises(dlock.QueueFull):
        semaphore.acquire(on_queued=places.append)
    with pytest.raises(TypeError, match="on_queued"):
        semaphore.acquire(on_queued=1)
    assert places == []


def test_an_error_in_on_queued_leaves_the_queue(client, other):
    semaphore_of(other).acquire()
    with pytest.raises(ZeroDivisionError):
        semaphore_of(client).acquire(on_queued=lambda place: place / 0)
    assert semaphore_of(other).queue_length() == 0


@pytest.mark.parametrize("fails", [False, True])
def test_a_permit_may_arrive_during_on_queued(client, other, fails):
    def on_queued(place):
        blocker.release()
        if fails:
            raise KeyError

    blocker, semaphore = semaphore_of(other), semaphore_of(client)
    blocker.acquire()
    if fails:
        with pytest.raises(KeyError):
            semaphore.acquire(on_queued=on_queued)
    else:
        assert semaphore.acquire(timeout=PATIENCE, on_queued=on_queued)
    assert blocker.available() == fails


def test_a_resent_request_is_told_its_own_place(connect, proxy, other, spawn):
    semaphore_of(other).acquire()
    places, semaphore = [], semaphore_of(connect(proxy.url))
    joining = proxy.hold_reply(lambda command: any(b'"room"' in word for word in command))
    spawn(semaphore.acquire, on_queued=places.append)
    joining.wait()
    spawn(semaphore_of(other).acquire)
    eventually(semaphore_of(other).queue_length, 2)
    proxy.cut("command")
    assert eventually(lambda: places) == [semaphore.position()] == [1]


async def test_on_queued_may_be_async_and_ask_for_the_position(aclient):
    async def on_queued(place):
        places.extend([place, await semaphore.position()])
        await semaphore.release()

    semaphore, places = semaphore_of(aclient), []
    await semaphore.acquire()
    assert await semaphore.acquire(on_queued=on_queued)
    assert places == [1, 1]


async def test_a_place_in_a_long_queue(aclient):
    crowd, last, places = semaphore_of(aclient), semaphore_of(aclient), []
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
        semaphore, places = client.semaphore("name", 1, fair=True), []
        semaphore.acquire(on_queued=places.append)
        token = semaphore.token
        semaphore.release()
        places, token
    """
    semaphore, processes, calls = semaphore_of(other), [worker() for _ in range(3)], []
    with semaphore:
        for process in processes:
            calls.append(process.start(source))
            eventually(semaphore.queue_length, len(calls))
        processes[1].kill()
    (first, early), (last, late) = calls[0].result(), calls[2].result()
    assert (first, last, early < late) == ([1], [3], True)
