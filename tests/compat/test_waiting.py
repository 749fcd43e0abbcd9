"""Order, wake-ups, exclusion, and the ways in which a wait ends."""

import asyncio
import math
import threading

import pytest
import redis

import dlock.compat.asyncio
from dlock.compat import _backend, _queue
from support.proxy import is_script
from support.waiting import BRIEF, LONG, PATIENCE, STEADY, eventually, takes, throughout

IN_A_WORKER = """
    import dlock.compat
    lock = dlock.compat.Redis.from_url(url).lock(name, timeout=timeout)
    lock.acquire()
"""


def sets(proxy):
    return sum(command[0].upper() == b"SET" for command in list(proxy.requests))


def test_waiters_are_served_in_arrival_order(new, line_up, no_recheck):
    served, holder = [], new()

    def work(number, lock):
        with lock:
            served.append(number)

    holder.acquire()
    waiters = [line_up(work, number, new()) for number in range(5)]
    holder.release()
    work("the holder again", holder)
    for waiter in waiters:
        waiter.result()
    assert served == [0, 1, 2, 3, 4, "the holder again"]


@pytest.mark.parametrize("options", [{"blocking": False}, {"blocking_timeout": 0.05, "sleep": 0}])
def test_a_newcomer_does_not_take_a_free_key_from_a_waiter(
    options, new, name, server, line_up, no_recheck
):
    new().acquire()
    waiter = line_up(new().acquire)
    server.redis.delete(name)
    assert not new(**options).acquire()
    assert not server.redis.exists(name)

    (unchanged := server.redis.lock(name)).acquire()
    new().do_release(unchanged.local.token)
    assert waiter.result()


def test_a_waiter_sends_nothing_until_the_release(
    new, name, open_redis, proxy, line_up, no_recheck
):
    (holder := new()).acquire()
    waiter = line_up(open_redis(proxy.url).lock(name, sleep=0.001).acquire)
    scripts = proxy.scripts()
    throughout(0.2, lambda: sets(proxy) == 2)  # as a newcomer, and as the first in line
    assert proxy.scripts() - scripts <= 2  # dlock checks once on a new hold, here of the line
    holder.release()
    assert waiter.result()
    assert sets(proxy) == 3


def test_a_free_lock_costs_four_commands_and_leaves_no_key(name, open_redis, proxy, server):
    lock = open_redis(proxy.url).lock(name)
    for _ in range(2):  # the first loads the scripts
        before = proxy.scripts() + sets(proxy)
        with lock:
            assert server.redis.keys(f"*{name}*") == [name.encode()]
    assert proxy.scripts() + sets(proxy) - before == 4
    assert not server.redis.keys(f"*{name}*")


def test_an_unchanged_client_is_kept_out(new, name, server):
    with new():
        assert not server.redis.lock(name).acquire(blocking=False)
    assert server.redis.lock(name).acquire(blocking=False)


def test_only_the_first_polls_for_an_unchanged_holder(
    new, name, server, open_redis, proxy, spawn, no_recheck, connect
):
    line = connect(namespace="dlock").lock(f"redis-py:line:{name}")
    (unchanged := server.redis.lock(name)).acquire()
    assert not new().acquire(blocking=False)
    first = spawn((lock := new(sleep=0.02)).acquire)
    eventually(line.locked)
    second = spawn(open_redis(proxy.url).lock(name, sleep=0.001).acquire)
    eventually(line.queue_length, 1)
    throughout(0.2, lambda: sets(proxy) == 0 and not first.done())
    unchanged.release()
    assert first.result()
    lock.release()
    assert second.result()


def test_old_and_new_clients_lose_no_update(new, name, server, spawn):
    def count(lock):
        for _ in range(15):
            with lock:
                server.redis.set(f"{name}:n", int(server.redis.get(f"{name}:n") or 0) + 1)

    locks = [new(sleep=0.005) for _ in range(3)] + [server.redis.lock(name, sleep=0.005)]
    for pending in [spawn(count, lock) for lock in locks]:
        pending.result()
    assert server.redis.get(f"{name}:n") == b"60"


def test_a_bare_del_is_noticed(new, name, server, line_up):
    (holder := new()).acquire()
    waiter = line_up(new().acquire)
    server.redis.delete(name)
    assert waiter.result()
    with pytest.raises(redis.exceptions.LockNotOwnedError):
        holder.release()


def test_a_key_of_another_type_is_only_busy(new, name, server):
    server.redis.rpush(name, 1)
    assert not new().acquire(blocking_timeout=0.1)


def test_a_killed_holder_is_followed_when_its_key_expires(new, name, worker, no_recheck):
    (holder := worker(flavor="threads"))(IN_A_WORKER, name=name, timeout=BRIEF)
    holder.kill()
    assert new().acquire(blocking_timeout=LONG)


@pytest.mark.threads
def test_a_holder_that_exits_leaves_its_key(name, server, worker):
    (holder := worker())(IN_A_WORKER, name=name, timeout=None)
    holder.exit()
    assert server.redis.pttl(name) == -1


@pytest.mark.parametrize("place", ["first", "second"])
def test_a_killed_waiter_is_passed_over(place, new, name, worker, waiting, line_up, no_recheck):
    (holder := new()).acquire()
    ahead = [line_up((first := new()).acquire)] if place == "second" else []
    # The lease is what a killed first waiter costs.
    source = "    import dlock.compat._backend as b; b.LEASE = 1.0" * (not ahead) + IN_A_WORKER
    (victim := worker(flavor="threads")).start(source, name=name, timeout=None)
    eventually(waiting, len(ahead) + 1)
    victim.kill()
    waiting()  # by the reply, the server has seen it go
    holder.release()
    for waiter in ahead:
        assert waiter.result()
        first.release()
    assert new().acquire(blocking_timeout=LONG)


def test_a_timeout_is_waited_out_in_any_place_and_leaves_the_line(
    new, line_up, waiting, no_recheck
):
    (holder := new()).acquire()
    with takes(at_least=0.1):
        assert not new().acquire(blocking_timeout=0.1)
    first = line_up(new().acquire, blocking_timeout=math.inf)
    with takes(at_least=0.1), pytest.raises(redis.exceptions.LockError), new(blocking_timeout=0.1):
        pass
    assert not new().acquire(blocking_timeout=-1)
    assert waiting() == 1
    holder.release()
    assert first.result()


@pytest.mark.aio
@pytest.mark.parametrize("cancelled", [0, 1])
async def test_a_cancelled_waiter_leaves_the_line(cancelled, r, name, waiting, no_recheck):
    await (holder := r.raw.lock(name)).acquire()
    tasks = []
    for count in 1, 2, 3:
        tasks.append(asyncio.create_task(holder.acquire()))  # on one lock object
        await asyncio.to_thread(eventually, waiting, count)
    tasks[cancelled].cancel()
    with pytest.raises(asyncio.CancelledError):
        await tasks.pop(cancelled)
    for task in tasks:
        await holder.release()
        assert await asyncio.wait_for(task, PATIENCE)


@pytest.mark.aio
async def test_a_waiter_cancelled_just_after_it_set_the_key_deletes_it(
    adopt, name, proxy, server, waiting, no_recheck
):
    traps = []

    class Client(dlock.compat.asyncio.Redis):
        async def set(self, *args, **kwargs):
            if taken := await super().set(*args, **kwargs):
                traps.append(proxy.hold_reply(is_script))  # to its leaving the line
            return taken

    (holder := dlock.compat.Lock(server.redis, name)).acquire()
    task = asyncio.create_task(adopt(Client.from_url(proxy.url)).raw.lock(name).acquire())
    await asyncio.to_thread(eventually, waiting, 1)
    holder.release()
    await asyncio.to_thread(eventually, lambda: traps)
    await asyncio.to_thread(traps[0].wait)
    task.cancel()
    await asyncio.sleep(0)
    await asyncio.to_thread(traps[0].deliver)
    with pytest.raises(asyncio.CancelledError):
        await task
    assert not server.redis.exists(name)


@pytest.mark.threads
def test_a_first_waiter_keeps_its_place_unless_it_is_stuck(
    monkeypatch, r, name, new, server, line_up
):
    # The first waiter extends its lease when as little as one interval may be left of it.
    monkeypatch.setattr(_backend, "LEASE", 2 * STEADY)
    monkeypatch.setattr(_queue, "RECHECK_INTERVAL", STEADY)
    (holder := new()).acquire()
    moving, set_key = threading.Event(), r.set
    moving.set()
    monkeypatch.setattr(r, "set", lambda *args, **kw: moving.wait() and set_key(*args, **kw))
    stuck = line_up(new().acquire)
    second = line_up((lock := dlock.compat.Lock(server.redis, name, thread_local=False)).acquire)
    with dlock.Client(server.url) as client:
        line = client.lock(f"redis-py:line:{name}")
        throughout(2 * STEADY, lambda: line.queue_length() == 1)
        moving.clear()
        eventually(line.queue_length, 0)
    holder.release()
    assert second.result()
    moving.set()
    lock.release()
    assert stuck.result()


@pytest.mark.threads
def test_a_key_that_expires_while_its_taker_leaves_the_line_is_taken_again(
    monkeypatch, name, new, server, line_up
):
    async def slowly(line):
        monkeypatch.setattr(_queue, "_leave_queue", leave)
        eventually(lambda: not server.redis.exists(name))
        await leave(line)

    def set_key(*args, **options):
        sets.append(server.redis.set(*args, **options))
        return sets[-1]

    leave, sets = _queue._leave_queue, []
    (holder := new()).acquire()
    lock = new(timeout=BRIEF)
    monkeypatch.setattr(lock.redis, "set", set_key)
    waiter = line_up(lock.acquire)
    monkeypatch.setattr(_queue, "_leave_queue", slowly)
    holder.release()
    assert waiter.result()
    assert sets.count(True) == 2
