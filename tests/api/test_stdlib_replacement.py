"""Code written for threading and asyncio, run on their classes and on dlock's in their place."""

import asyncio
import collections
import itertools
import threading
import time
import types
from concurrent.futures import ThreadPoolExecutor

import pytest

from support.tasks import until
from support.waiting import PATIENCE, eventually


def constructors(client):
    names = map(str, itertools.count())

    def lock():
        return client.lock(next(names))

    return types.SimpleNamespace(
        Lock=lock,
        RLock=lock,
        Condition=lambda on=None: (on or lock()).condition(next(names)),
        BoundedSemaphore=lambda value=1: client.semaphore(next(names), value),
        Barrier=lambda *args, **kwargs: client.barrier(next(names), *args, **kwargs),
    )


@pytest.fixture(params=["stdlib", "dlock"])
def sync(request, stage):
    stdlib = request.param == "stdlib"
    return threading if stdlib else constructors(stage.connect(flavor="threads"))


@pytest.fixture(params=["stdlib", "dlock"])
def aio(request, aclient):
    return asyncio if request.param == "stdlib" else constructors(aclient)


@pytest.fixture
def pool():
    pool = ThreadPoolExecutor(8, "harness")
    yield pool
    pool.shutdown(wait=False)  # After a failure, closing the client ends what still waits.


def test_rlock(sync, pool):
    lock = sync.RLock()
    assert (lock.acquire(), lock.acquire(False), lock.acquire(True, -1)) == (True, True, True)
    assert pool.submit(lock.acquire, False).result() is False
    assert pool.submit(lock.acquire, timeout=0.01).result() is False
    assert isinstance(pool.submit(lock.release).exception(), RuntimeError)
    assert [lock.release() for _ in range(3)] == [None] * 3
    with pytest.raises(RuntimeError):
        lock.release()
    with pytest.raises(ValueError, match="timeout"):
        lock.acquire(False, 1)


def test_a_queue_with_two_conditions(sync, pool):
    lock, items = sync.RLock(), collections.deque()
    not_full, not_empty = sync.Condition(lock), sync.Condition(lock)

    def put(item):
        with not_full:
            while len(items) == 2:
                not_full.wait()
            items.append(item)
            not_empty.notify()

    def get(_):
        with lock, not_empty:
            assert not_empty.wait_for(lambda: len(items), timeout=PATIENCE) in (1, 2)
            not_full.notify(n=1)
            return items.popleft()

    producers = [pool.submit(lambda n=n: [put(i) for i in range(n, 30, 3)]) for n in range(3)]
    assert sorted(pool.map(get, range(30), timeout=PATIENCE)) == list(range(30))
    assert not any(producer.exception(PATIENCE) for producer in producers)


def test_a_condition_alone(sync):
    condition = sync.Condition()
    for call in (condition.wait, condition.notify, condition.notify_all):
        with pytest.raises(RuntimeError):
            call()
    assert condition.acquire(blocking=False) is True
    assert [condition.wait(timeout) for timeout in (0, -1, 0.01)] == [False] * 3
    assert (condition.wait_for(lambda: "yes"), condition.wait_for(str, 0.01)) == ("yes", "")
    assert (condition.notify(0), condition.notify(5), condition.notify_all()) == (None,) * 3
    condition.release()


def test_bounded_semaphore(sync, pool):
    semaphore = sync.BoundedSemaphore(2)
    assert [semaphore.acquire(blocking=False) for _ in range(3)] == [True, True, False]
    assert semaphore.acquire(timeout=0.01) is False
    waiter = pool.submit(semaphore.acquire)
    pool.submit(semaphore.release).result()
    assert waiter.result(PATIENCE) is True
    semaphore.release(2)
    for permits in (1, 0):
        with pytest.raises(ValueError):  # noqa: PT011 (the wording differs)
            semaphore.release(permits)
    with semaphore, semaphore:
        assert not semaphore.acquire(False)


def test_barrier(sync, pool):
    log = []
    barrier = sync.Barrier(3, action=lambda: log.append("|"), timeout=PATIENCE)

    def party(_):
        return [log.append(str(n)) or barrier.wait() for n in range(4)]

    rounds = zip(*pool.map(party, range(3)), strict=True)
    assert [sorted(indices) for indices in rounds] == [[0, 1, 2]] * 4
    assert "".join(log) == "000|111|222|333|"
    assert (barrier.parties, barrier.n_waiting, barrier.broken) == (3, 0, False)


@pytest.mark.parametrize("cause", ["abort", "reset", "timeout"])
def test_a_broken_barrier(sync, pool, cause):
    barrier = sync.Barrier(3)
    party = pool.submit(barrier.wait, PATIENCE)
    eventually(lambda: barrier.n_waiting, 1)
    if cause == "timeout":
        start = time.monotonic()
        with pytest.raises(threading.BrokenBarrierError):
            barrier.wait(timeout=0.02)
        assert time.monotonic() - start >= 0.02
    else:
        getattr(barrier, cause)()
    assert isinstance(party.exception(), threading.BrokenBarrierError)
    assert barrier.broken is (cause != "reset")
    barrier.reset()
    assert sorted(pool.map(barrier.wait, [PATIENCE] * 3)) == [0, 1, 2]


async def test_asyncio_lock(aio):
    lock, total = aio.Lock(), 0

    async def add():
        nonlocal total
        for _ in range(5):
            assert await lock.acquire() is True
            try:
                seen = total
                await asyncio.sleep(0)
                total = seen + 1
            finally:
                lock.release()

    await asyncio.gather(add(), add(), add())
    assert total == 15
    with pytest.raises(RuntimeError):
        lock.release()
    async with lock:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(asyncio.create_task(add()), 0.02)


async def test_an_asyncio_queue_with_two_conditions(aio):
    lock, items = aio.Lock(), collections.deque()
    not_full, not_empty = aio.Condition(lock), aio.Condition(lock)

    async def put(item):
        async with not_full:
            while len(items) == 2:
                assert await not_full.wait() is True
            items.append(item)
            not_empty.notify()

    async def get():
        async with not_empty:
            await not_empty.wait_for(lambda: items)
            not_full.notify_all()
            return items.popleft()

    got = await asyncio.gather(*(get() for _ in range(12)), *map(put, range(12)))
    assert sorted(got[:12]) == list(range(12))
    with pytest.raises(RuntimeError):
        not_empty.notify()
    with pytest.raises(RuntimeError):
        await not_empty.wait()


async def test_an_asyncio_condition_under_a_timeout(aio):
    condition = aio.Condition()
    async with condition:
        with pytest.raises(TimeoutError):
            await asyncio.wait_for(condition.wait(), 0.02)
        with pytest.raises(TimeoutError):
            async with asyncio.timeout(0.02):
                await condition.wait_for(bool)
        condition.notify()  # Which only the holder may do.


async def test_asyncio_bounded_semaphore(aio):
    semaphore = aio.BoundedSemaphore(2)
    assert await asyncio.gather(semaphore.acquire(), semaphore.acquire()) == [True, True]
    with pytest.raises(TimeoutError):
        await asyncio.wait_for(semaphore.acquire(), 0.02)
    waiter = asyncio.create_task(semaphore.acquire())
    asyncio.get_running_loop().call_soon(semaphore.release)  # From no task at all.
    await until(waiter.done)
    semaphore.release()
    semaphore.release()
    with pytest.raises(ValueError):  # noqa: PT011 (the wording differs)
        semaphore.release()
    async with semaphore, semaphore:
        pass


async def test_asyncio_barrier(aio):
    barrier = aio.Barrier(3)

    async def party():
        async with barrier as index:
            return index

    for _ in range(2):
        assert sorted(await asyncio.gather(party(), party(), barrier.wait())) == [0, 1, 2]
    waiter = asyncio.create_task(party())
    await until(lambda: barrier.n_waiting, 1)
    await barrier.abort()
    for late in (waiter, party()):
        with pytest.raises(asyncio.BrokenBarrierError):
            await late
    await barrier.reset()
    assert sorted(await asyncio.gather(party(), party(), party())) == [0, 1, 2]
