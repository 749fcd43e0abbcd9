"""Real processes: contending, killed, frozen, interrupted, forked, and exiting."""

import signal
import time

import pytest

import dlock
from support.actors import FLAVORS
from support.waiting import LONG, SLACK, STEADY, eventually, takes

CROWD = """
for _ in range(20):
    spawn(connect(lease=lease).lock("name", fair=fair).acquire)
"""


@pytest.mark.threads
def test_no_update_is_lost(worker, tmp_path):
    ledger = tmp_path / "ledger"
    ledger.write_text("")
    source = """
        for _ in range(40):
            with client.lock("name", fair=fair) as grant:
                ledger.write_text(f"{ledger.read_text()} {grant.token}")
    """
    workers = {
        (flavor, fair): worker(flavor=flavor) for flavor in FLAVORS for fair in (True, False)
    }
    for each in workers.values():
        each("client.lock('name').locked()")
    for job in [
        each.start(source, ledger=ledger, fair=fair) for (_, fair), each in workers.items()
    ]:
        job.result(45)
    tokens = [int(token) for token in ledger.read_text().split()]
    assert len(tokens) == 160
    assert tokens == sorted(set(tokens))


@pytest.mark.threads
@pytest.mark.fair
def test_processes_are_served_in_arrival_order(worker, rival):
    workers = [worker(flavor=flavor) for flavor in FLAVORS]
    source = """
        def visit():
            with client.lock("name", fair=True) as grant:
                return grant.token
        visits = [*globals().get("visits", ()), spawn(visit)]
    """
    with rival:
        for n in range(6):
            workers[n % 2](source)
            eventually(rival.queue_length, n + 1)
        assert [party.pid for party in rival.info().waiters] == [w.pid for w in workers] * 3
    jobs = [each("[visit.result() for visit in visits]") for each in workers]
    tokens = [token for pair in zip(*jobs, strict=True) for token in pair]
    assert tokens == sorted(tokens)


@pytest.mark.fair
def test_a_killed_holder_passes_the_lock_on(worker, lock, enqueue):
    holder = worker()
    token = holder("lock = client.lock('name', lease=L); lock.acquire(); lock.token", L=STEADY)
    waiter = enqueue(lock, lambda: lock.acquire() and lock.token)
    with takes(at_most=STEADY + SLACK):
        holder.kill()
        assert waiter.result() > token


@pytest.mark.threads
def test_killed_waiters_delay_nobody(worker, lock, rival, enqueue, fair, server, namespace):
    crowd = worker()
    with rival:
        crowd(CROWD, lease=LONG, fair=fair)
        eventually(rival.queue_length, 20)
        waiter = enqueue(rival, lock.acquire)
        crowd.kill()
        eventually(lambda: len(server.channels(namespace)) <= 2)
    assert waiter.result()


@pytest.mark.threads
def test_frozen_waiters_cost_one_lease_in_all(worker, lock, rival, spawn, fair):
    crowd = worker()
    with rival:
        crowd(CROWD, lease=STEADY, fair=fair)
        eventually(rival.queue_length, 20)
        waiter = spawn(lock.acquire)
        eventually(rival.queue_length, 21)
        crowd.pause()
    with takes(at_most=STEADY + SLACK):
        assert waiter.result()


@pytest.mark.fair
def test_a_waiter_frozen_through_its_grant_waits_again(worker, rival):
    frozen = worker()
    with rival:
        waiter = frozen.start("client.lock('name', fair=True, lease=L).acquire()", L=STEADY)
        eventually(rival.queue_length, 1)
        frozen.pause()
    with rival:
        frozen.resume()
        eventually(lambda: waiter.done() or rival.queue_length())
        assert not waiter.done()
    assert waiter.result()


@pytest.mark.nonfair
def test_a_frozen_holder_wakes_up_knowing(worker, rival):
    frozen = worker()
    frozen("lock = client.lock('name', lease=L); lock.acquire(); grant = lock.grant", L=STEADY)
    frozen.pause()
    with rival as successor:
        first_look = frozen.start("grant.valid, grant.token")
        frozen.resume()
        valid, token = first_look.result()
        assert (valid, token < successor.token) == (False, True)
        with pytest.raises(dlock.LockLostError):
            frozen("lock.release()")
        assert [party.token for party in rival.info().holders] == [successor.token]


@pytest.mark.threads
@pytest.mark.fair
def test_ctrl_c_ends_a_wait(worker, rival):
    user = worker()
    # A test run started in the background inherits an ignored SIGINT.
    user("import signal; _ = signal.signal(signal.SIGINT, signal.default_int_handler)")
    with rival:
        waiter = user.start("client.lock('name', fair=True).acquire()")
        eventually(rival.queue_length, 1)
        user.signal(signal.SIGINT)
        with pytest.raises(KeyboardInterrupt):
            waiter.result()
        eventually(rival.queue_length, 0)
    assert user("client.lock('name').acquire(blocking=False)")


def test_an_explicit_owner_is_released_by_another_process(worker, client):
    starter = worker()
    token = starter("""
        lock = client.lock("name", owner="job-42", renew=False)
        lock.acquire()
        lock.acquire()
        lock.token
    """)
    starter.exit()
    lock = client.lock("name", owner="job-42")
    with lock as grant:
        assert grant.token == token
    lock.release()
    assert lock.locked()
    lock.release()
    assert not lock.locked()
    with pytest.raises(dlock.NotOwnerError):
        lock.release()


@pytest.mark.threads
def test_exit_releases_all_but_a_daemon_threads_hold(worker, client):
    leaver, busy = worker(), client.lock("busy")
    with busy:
        leaver("""
            for name in ("main", "main"):
                client.lock(name).acquire()
            client.lock("renewed", owner="job-42").acquire()
            spawn(client.lock("daemon").acquire).result()
            _ = spawn(client.lock("busy").acquire)
        """)
        eventually(busy.queue_length, 1)
        leaver.exit()
        assert busy.queue_length() == 0
    assert [n for n in ("main", "renewed", "daemon") if client.lock(n).locked()] == ["daemon"]


@pytest.mark.threads
def test_exit_releases_the_holds_of_an_asyncio_client(worker, client):
    leaver = worker()
    leaver("""
        import asyncio
        forgotten = dlock.asyncio.Client(url, namespace=namespace, lease=120)
        async def main():
            await forgotten.lock("name").acquire()
            await asyncio.sleep(0.2)
        asyncio.run(main())
    """)
    leaver.exit()
    assert not client.lock("name").locked()


@pytest.mark.threads
def test_exit_does_not_wait_for_a_silent_server(worker, proxy):
    leaver = worker(proxy.url)
    leaver("client.lock('name').acquire()")
    proxy.blackhole()
    leaver.process.stdin.close()
    eventually(leaver.process.poll, 0)


@pytest.mark.threads
def test_a_forked_child_owns_nothing_of_its_parents(worker, client):
    parent = worker()
    parent(
        """
        lock = client.lock("name", lease=L)
        lock.acquire()
        grant = lock.grant
        time.sleep(0.2)  # Until the background threads run.

        def child():
            seen = [lock.owned(), lock.token, grant.valid, lock.acquire(timeout=0.05)]
            try:
                lock.release()
            except dlock.NotOwnerError:
                seen.append("not owner")
            own = client.lock("own", lease=L)
            own.acquire()
            time.sleep(1.3 * L)
            own.extend()
            client.lock("left").acquire()
            return seen
        """,
        L=STEADY,
    )
    assert parent("fork(child)") == [False, None, False, False, "not owner"]
    assert not client.lock("left").locked()
    assert [party.pid for party in client.lock("name").info().holders] == [parent.pid]
    parent("fork(client.close); lock.extend(); lock.release()")


@pytest.mark.threads
def test_forking_while_other_threads_use_the_client(worker):
    parent = worker()
    assert parent("""
        def cycle(name):
            with client.lock(name, fair=True):
                return True

        def churn():
            while running:
                cycle("name")

        running = True
        churners = [spawn(churn) for _ in range(3)]
        served = [fork(lambda: cycle("name")) for _ in range(5)]
        running = False
        [churner.result() for churner in churners]
        all(served)
    """)


@pytest.mark.fair
def test_a_wrong_wall_clock_changes_nothing(worker, rival):
    skewed = worker()
    skewed("""
        import itertools
        real, offsets = time.time, itertools.cycle([3600, -3600, -3600])
        time.time = lambda: real() + next(offsets)
        time.time_ns = lambda: int(time.time() * 1e9)
    """)
    with rival as before:
        with takes(at_least=0.1):
            assert not skewed("client.lock('name').acquire(timeout=0.1)")
        job = skewed.start("lock = client.lock('name', lease=L); lock.acquire()", L=STEADY)
        eventually(rival.queue_length, 1)
    assert job.result()
    assert not rival.acquire(timeout=1.1 * STEADY)
    (holder,) = rival.info().holders
    assert holder.expires_in <= STEADY + 0.01
    assert before.token < holder.token < (time.time() + 60) * 1e6
    skewed("lock.release()")
