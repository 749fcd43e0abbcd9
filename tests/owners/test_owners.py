"""A hold belongs to the flow of control that took it, whatever else runs on the same thread."""

import asyncio
import contextlib
import contextvars
import functools
import gc
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import greenlet
import pytest

import dlock
from dlock._owners import flows
from dlock._state.entry import Entry, Loss
from support.waiting import BRIEF, PATIENCE, STEADY, eventually, throughout

pytestmark = [pytest.mark.threads, pytest.mark.nonfair]

EXCLUSIVE = {
    "lock": lambda client: client.lock("name"),
    "fair": lambda client: client.lock("name", fair=True),
    "hold": lambda client: client.lock("name").hold(PATIENCE),
    "writer": lambda client: client.rwlock("name").write,
    "condition": lambda client: client.lock("name").condition(),
    "multilock": lambda client: client.multilock(["name", "other"]),
    "semaphore": lambda client: client.semaphore("name", 1),
    "election": lambda client: client.election("name").lead(),
}
every_kind = pytest.mark.parametrize("make", EXCLUSIVE.values(), ids=EXCLUSIVE)


def is_free(client):
    info = client.info("name")
    return info is None or not (info.holders or info.waiters)


def suspended_in(lock):
    with lock as grant:
        yield grant


# Many owners on one thread


@every_kind
def test_a_second_task_is_refused_a_wait_that_would_stop_the_holder(client, make):
    lock = make(client)

    async def second():
        with pytest.raises(dlock.DeadlockError, match=r"dlock\.asyncio"), lock:
            pass

    async def first():
        with lock as grant:
            await asyncio.create_task(second())
            assert grant.valid

    asyncio.run(first())
    assert is_free(client)


def test_a_second_task_sees_a_busy_lock_that_is_not_its_own(lock):
    async def second():
        return lock.acquire(blocking=False), lock.owned(), lock.token

    async def first():
        with lock:
            assert await asyncio.create_task(second()) == (False, False, None)
            with lock:
                assert lock.hold_count == 2

    asyncio.run(first())


def test_tasks_on_one_thread_read_together_and_keep_a_writer_out(client):
    rwlock = client.rwlock("name")

    async def second():
        assert not rwlock.write.acquire(blocking=False)
        with rwlock.read:
            return len(rwlock.read.info().holders)

    async def first():
        with rwlock.read:
            assert await asyncio.create_task(second()) == 2

    asyncio.run(first())
    assert is_free(client)


def test_a_task_of_the_writers_thread_may_not_read(client):
    rwlock = client.rwlock("name")

    async def second():
        return rwlock.read.acquire(blocking=False)

    async def first():
        with rwlock.write:
            assert not await asyncio.create_task(second())
            with rwlock.read:
                pass

    asyncio.run(first())


async def test_a_blocking_wait_is_refused_while_an_asyncio_client_holds(aclient, lock):
    async with aclient.lock("name"):
        with pytest.raises(dlock.DeadlockError):
            lock.acquire()


def test_the_same_name_on_another_server_is_no_deadlock(connect, start_server, lock, rival, actor):
    async def wait():
        with connect(start_server().url).lock("name"):
            return lock.acquire(timeout=0.05)

    actor()(rival.acquire)
    assert not asyncio.run(wait())


def test_a_task_waits_for_another_thread_as_usual(lock, rival, spawn):
    async def take():
        with lock:
            return True

    with rival:
        waiter = spawn(asyncio.run, take())
        eventually(rival.queue_length, 1)
    assert waiter.result()


def test_a_loop_that_runs_inside_the_hold_reenters(lock):
    async def inner():
        with lock as grant:
            return grant.token

    with lock as grant:
        assert asyncio.run(inner()) == grant.token


def test_code_inside_the_block_reenters_under_an_older_context(lock):
    async def inner():
        with lock.hold(0):
            return True

    older = contextvars.copy_context()
    with asyncio.Runner() as runner, lock:
        assert runner.run(inner())
        assert older.run(lock.acquire, blocking=False)
        lock.release()


def test_a_timed_wait_for_another_client_or_a_permit_times_out(client, lock, rival):
    async def main():
        permits = client.semaphore("permits", 1)
        with rival, permits:
            return lock.acquire(timeout=0.01), permits.acquire(timeout=0.01)

    assert asyncio.run(main()) == (False, False)


def test_a_bare_release_works_in_another_task_of_the_thread(lock):
    async def call(function):
        return function()

    assert asyncio.run(call(lock.acquire))
    assert lock.owned()
    asyncio.run(call(lock.extend))
    asyncio.run(call(lock.release))
    assert not lock.locked()


def test_requests_with_a_context_each_are_owners_of_their_own(lock):
    first, second = contextvars.copy_context(), contextvars.copy_context()
    assert first.run(lock.acquire)
    assert not second.run(lock.acquire, blocking=False)
    assert first.run(lock.acquire, blocking=False)
    for _ in range(2):
        first.run(lock.release)
    assert second.run(lock.acquire, blocking=False)


def test_contexts_do_not_grow_with_use(lock):
    def cycles():
        for _ in range(50):
            with lock:
                pass
        return len(contextvars.copy_context())

    assert contextvars.Context().run(cycles) <= 2


def test_greenlets_of_an_unpatched_program_are_owners_of_their_own(lock):
    main = greenlet.getcurrent()

    def first():
        with lock:
            main.switch()

    def second():
        assert not lock.acquire(blocking=False)
        with pytest.raises(dlock.DeadlockError, match="patch"):
            lock.acquire()

    (holder := greenlet.greenlet(first)).switch()
    greenlet.greenlet(second).switch()
    holder.switch()
    assert not lock.locked()


def test_a_greenlet_that_is_called_with_the_holders_context_reenters(lock):
    """SQLAlchemy runs blocking code that way."""
    with lock:
        inner = greenlet.greenlet(lambda: lock.acquire(blocking=False))
        inner.gr_context = greenlet.getcurrent().gr_context
        assert inner.switch()
        lock.release()


def test_the_undocumented_names_that_tell_flows_apart_still_work():
    async def loops():
        return flows.running_loop(), asyncio.get_running_loop()

    def executor():
        return flows.executor_of(threading.current_thread())

    found, expected = asyncio.run(loops())
    assert (found, flows.running_loop()) == (expected, None)
    with ThreadPoolExecutor(2) as several, ThreadPoolExecutor(1) as single:
        assert several.submit(executor).result()() is several
        assert single.submit(executor).result() is executor() is None


# A block that ends elsewhere


@every_kind
def test_another_thread_ends_the_block(client, make, actor):
    generator = suspended_in(make(client))
    grant = actor()(next, generator)
    assert actor()(next, generator, None) is None
    assert not grant.valid
    assert is_free(client)


def test_a_block_releases_its_own_hold_and_not_that_of_the_thread_that_ends_it(client, actor):
    read, ender = client.rwlock("name").read, actor()
    generator = suspended_in(read)
    theirs = actor()(next, generator)
    own = ender(read.__enter__)
    ender(generator.close)
    assert (theirs.valid, own.valid) == (False, True)


def test_a_block_outlives_the_thread_that_began_it(client, actor):
    generator, beginner = suspended_in(client.lock("name", lease=STEADY)), actor()
    grant = beginner(next, generator)
    beginner.end()
    throughout(STEADY, lambda: grant.valid)
    del generator
    gc.collect()
    assert is_free(client)


def test_a_pools_jobs_do_not_enter_each_others_generators(lock):
    first = suspended_in(lock)
    with ThreadPoolExecutor(1) as pool:
        pool.submit(next, first).result()
        assert not pool.submit(lock.acquire, blocking=False).result()
        pool.submit(first.close).result()
        assert pool.submit(lock.acquire, blocking=False).result()
        assert pool.submit(lock.acquire, blocking=False).result()  # a bare hold is the thread's


@pytest.mark.parametrize("kind", ["lock", "multilock"])
@pytest.mark.parametrize("bare", [True, False], ids=["acquire", "__enter__"])
def test_tasks_may_acquire_and_release_through_a_pool(client, kind, bare):
    lock, count = EXCLUSIVE[kind](client), [0]
    begin, end = lock.__enter__, functools.partial(lock.__exit__, None, None, None)
    if bare:
        begin, end = lock.acquire, lock.release

    async def bump(pool):
        loop = asyncio.get_running_loop()
        await loop.run_in_executor(pool, begin)
        seen = count[0]
        await asyncio.sleep(0.005)
        count[0] = seen + 1
        await loop.run_in_executor(pool, end)

    async def main(pool):
        async with asyncio.TaskGroup() as group:
            for _ in range(6):
                group.create_task(bump(pool))
                await asyncio.sleep(0.002)

    with ThreadPoolExecutor(8) as pool:
        asyncio.run(main(pool))
    assert count == [6]
    assert is_free(client)


def test_a_job_cannot_release_for_one_that_is_running_or_of_another_pool(lock):
    done = threading.Event()
    with ThreadPoolExecutor(2) as pool, ThreadPoolExecutor(2) as other:
        holder = pool.submit(lambda: lock.acquire() and done.wait(PATIENCE))
        eventually(lock.locked)
        assert isinstance(pool.submit(lock.release).exception(), dlock.NotOwnerError)
        done.set()
        assert holder.result()
        assert isinstance(other.submit(lock.release).exception(), dlock.NotOwnerError)
        pool.submit(lock.release).result()


def test_a_generator_reenters_on_whichever_thread_runs_it(client, actor):
    def rows():
        with client.lock("name"):
            while True:
                with client.lock("name").hold(0) as grant:
                    token = grant.token
                yield token

    generator, same = rows(), actor()
    tokens = {same(contextvars.Context().run, next, generator) for _ in range(2)}
    tokens.add(actor()(next, generator))
    generator.close()
    assert len(tokens) == 1
    assert is_free(client)


def test_the_body_of_a_context_manager_reenters(lock):
    def job():
        with contextlib.contextmanager(suspended_in)(lock) as grant, lock.hold(0) as again:
            return again is grant

    with ThreadPoolExecutor(1) as pool:
        assert job()
        assert pool.submit(job).result()


def test_an_exit_stack_is_closed_by_another_thread(client, actor):
    lock, stack = client.lock("name"), contextlib.ExitStack()
    actor()(lambda: [stack.enter_context(lock) for _ in range(2)])
    actor()(stack.close)
    assert is_free(client)


def test_a_block_moves_with_the_exit_stack_that_takes_it_over(client, actor):
    lock, beginner = client.lock("name", lease=STEADY), actor()

    def begin():
        with contextlib.ExitStack() as stack:
            return stack.enter_context(lock), stack.pop_all()

    grant, heir = beginner(begin)
    beginner.end()
    throughout(STEADY, lambda: grant.valid)
    heir.close()
    assert is_free(client)


def test_an_exit_that_was_looked_up_for_one_lock_ends_no_other(client):
    first, second = client.lock("name"), client.lock("other")
    first.acquire()
    end_first = first.__exit__
    grant = second.__enter__()
    end_first(None, None, None)
    assert (first.owned(), grant.valid) == (False, True)
    second.__exit__(None, None, None)
    assert not second.locked()


def test_a_block_on_a_proxy_outlives_the_thread_that_began_it(client, actor):
    lock, beginner = client.lock("name", lease=STEADY), actor()

    class Proxy:
        __enter__ = property(lambda _: lock.__enter__)
        __exit__ = property(lambda _: lock.__exit__)

    grant = beginner(next, generator := suspended_in(Proxy()))
    beginner.end()
    throughout(STEADY, lambda: grant.valid)
    generator.close()
    assert is_free(client)


def test_functions_that_enter_by_hand_end_their_own_blocks(client):
    permits = client.semaphore("name", 2)

    async def use(turns):
        grant = permits.__enter__()
        for _ in range(turns):
            await asyncio.sleep(0)
        assert grant.valid
        permits.__exit__(None, None, None)

    async def main():
        await asyncio.gather(use(1), use(3))

    asyncio.run(main())
    assert is_free(client)


def test_a_jobs_block_is_ended_by_hand_on_a_thread_that_runs_another_job(client, actor):
    jobs = client.jobs("name", 2)
    jobs.submit("first")
    jobs.submit("second")
    first = actor()((take := jobs.take()).__enter__)
    with jobs.take() as second:
        take.__exit__(None, None, None)
        assert (first.grant.valid, second.grant.valid) == (False, True)
    assert jobs.queue_length() == 0


def test_short_lived_clients_do_not_make_a_context_grow(connect):
    def requests():
        for _ in range(10):
            with connect() as client, client.lock("name"):
                pass
        return len(contextvars.copy_context())

    assert contextvars.Context().run(requests) <= 2


def test_an_abandoned_exit_stack_ends_with_its_thread(client, actor):
    lock, owner = client.lock("name", lease=BRIEF), actor()

    def abandon():
        stack = contextlib.ExitStack()
        stack.enter_context(lock)

    owner(abandon)
    owner.end()
    eventually(lambda: is_free(client))


@pytest.mark.parametrize("kind", ["reader", "semaphore"])
def test_a_wrapper_whose_hold_is_lost_leaves_another_wrappers_alone(client, actor, kind):
    lock = client.rwlock("name").read if kind == "reader" else client.semaphore("name", 2)

    def enter():
        return lock.__enter__()

    loser, keeper = actor(), actor()
    kept, lost = keeper(enter), loser(enter)
    lost._table.apply(lost._entry, Entry.lose, Loss.EXPIRED)
    with pytest.raises(dlock.LockLostError):
        loser(lock.__exit__, None, None, None)
    assert kept.valid


def test_a_block_may_release_and_acquire_again(lock):
    with lock:
        lock.release()
        lock.acquire()
    assert not lock.locked()
    with pytest.raises(dlock.NotOwnerError), lock:
        lock.release()


def test_a_block_that_was_released_by_hand_leaves_the_next_holder_alone(lock, actor):
    holder = actor()
    with pytest.raises(dlock.NotOwnerError), lock:  # noqa: PT012
        lock.release()
        grant = holder(lock.__enter__)
    assert grant.valid


def test_an_exit_without_an_enter_leaves_the_holder_alone(lock, actor):
    grant = actor()(next, generator := suspended_in(lock))
    with pytest.raises(dlock.NotOwnerError):
        lock.__exit__(None, None, None)
    assert grant.valid
    generator.close()


@every_kind
async def test_another_task_ends_the_block(aclient, make):
    async def suspended():
        async with make(aclient) as grant:
            yield grant

    generator = suspended()
    grant = await asyncio.ensure_future(anext(generator))
    assert await asyncio.ensure_future(anext(generator, None)) is None
    assert not grant.valid
    assert not await aclient.info("name")


async def test_an_async_generator_reenters_in_whichever_task_runs_it(aclient):
    async def rows():
        async with aclient.lock("name"):
            while True:
                async with aclient.lock("name").hold(0) as grant:
                    token = grant.token
                yield token

    async with contextlib.aclosing(rows()) as generator:
        assert len({await asyncio.ensure_future(anext(generator)) for _ in range(3)}) == 1
    assert not await aclient.lock("name").locked()


async def test_an_async_exit_stack_is_closed_by_another_task(aclient):
    lock, stack = aclient.lock("name"), contextlib.AsyncExitStack()
    await asyncio.create_task(stack.enter_async_context(lock))
    await asyncio.create_task(stack.aclose())
    assert not await lock.locked()


# Several loops


def test_one_asyncio_client_serves_many_loops_at_once(aclient, spawn):
    lock, count, together = aclient.lock("name"), [0], threading.Barrier(4)

    async def request():
        together.wait(PATIENCE)
        async with lock:
            seen = count[0]
            await asyncio.sleep(0.002)
            count[0] = seen + 1

    for job in [spawn(lambda: [asyncio.run(request()) for _ in range(5)]) for _ in range(4)]:
        job.result()
    assert count == [20]


def test_a_block_is_ended_on_another_loop(stage, aclient):
    lock, stack = aclient.lock("name"), contextlib.AsyncExitStack()
    grant = stage.loop.run(stack.enter_async_context(lock))
    asyncio.run(stack.aclose())
    assert not grant.valid
    assert not asyncio.run(lock.locked())


def test_a_named_owners_block_is_ended_after_its_loop(aclient, rival):
    stack = contextlib.AsyncExitStack()
    asyncio.run(stack.enter_async_context(aclient.lock("name", owner="job")))
    asyncio.run(stack.aclose())
    assert not rival.locked()


def test_closing_on_one_loop_releases_what_another_holds(stage, aclient, rival):
    grant = stage.loop.call(aclient.lock("name").__aenter__)
    asyncio.run(aclient.aclose())
    assert not grant.valid
    assert not rival.locked()


@pytest.mark.standalone
def test_a_loop_for_each_request_leaves_no_connections_behind(start_server, stage):
    server = start_server()
    lock = stage.connect(server.url, flavor="asyncio").raw.lock("name")

    async def request():
        async with lock:
            pass

    for _ in range(30):
        asyncio.run(request())
    eventually(lambda: server.redis.info("clients")["connected_clients"] <= 3)


# Work that runs after the call


async def _coroutine():
    pass


def _generator():
    yield


async def _async_generator():
    yield


class _AsyncCallable:
    async def __call__(self):
        pass


class _Awaitable:
    def __await__(self):
        yield


DEFERRED = {
    "coroutine": _coroutine,
    "generator": _generator,
    "async generator": _async_generator,
    "partial": functools.partial(_coroutine),
    "callable": _AsyncCallable(),
    "awaitable": _Awaitable,
    "context manager": contextlib.contextmanager(_generator),
    "async context manager": contextlib.asynccontextmanager(_async_generator),
}
every_deferral = pytest.mark.parametrize("function", DEFERRED.values(), ids=DEFERRED)


@every_deferral
def test_work_that_would_run_after_the_release_is_refused(client, lock, function):
    for candidate in (function, lambda *_: function()):
        with pytest.raises(TypeError, match="after the lock had been released"):
            lock.hold()(candidate)()
    with pytest.raises(TypeError, match="after the lock had been released"):
        client.election("leader").run(lambda _: function())
    assert not lock.locked()


@every_deferral
async def test_deferred_work_is_refused_in_asyncio_too(aclient, function):
    async def wrapper(*_):
        return function()

    with pytest.raises(TypeError, match="after the lock had been released"):
        await aclient.lock("name").hold()(wrapper)()
    with pytest.raises(TypeError, match="after the lock had been released"):
        await aclient.election("leader").run(wrapper)
    with pytest.raises(TypeError, match="not an async function"):
        aclient.lock("name").hold()(lambda: None)


@pytest.mark.parametrize("descriptor", [property, classmethod, functools.cached_property])
def test_a_decorator_in_the_wrong_order_is_refused(lock, descriptor):
    with pytest.raises(TypeError, match="below"):
        lock.hold()(descriptor(lambda _: None))


def test_a_guarded_function_may_return_lazy_values(lock):
    assert list(lock.hold()(lambda: (n for n in range(2)))()) == [0, 1]
    assert list(lock.hold()(lambda: map(str, range(2)))()) == ["0", "1"]


def test_threads_that_end_blocks_of_other_threads_each_end_a_different_one(connect, spawn):
    read, count = connect().rwlock("name").read, 20
    entered, leaving = threading.Barrier(count + 1), threading.Barrier(count)
    done = threading.Event()

    def enter():
        read.__enter__()
        entered.wait(PATIENCE)
        done.wait(PATIENCE)

    def leave():
        leaving.wait(PATIENCE)
        read.__exit__(None, None, None)

    for _ in range(count):
        spawn(enter)
    entered.wait(PATIENCE)
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    try:
        for leaver in [spawn(leave) for _ in range(count)]:
            leaver.result()
        assert not read.locked()
    finally:
        sys.setswitchinterval(interval)
        done.set()
