"""The read-write lock."""

import asyncio
import threading
import time

import pytest

import dlock
from support.actors import FLAVORS
from support.tasks import CROWD, until
from support.waiting import BRIEF, STEADY, eventually, throughout


@pytest.fixture
def rw(client, fair):
    return client.rwlock("name", fair=fair)


def holders(lock):
    return [(party.mode, party.count) for party in lock.info().holders]


def test_readers_share_and_a_writer_excludes(rw, actor):
    other = actor()
    with rw.read as mine:
        assert other(rw.read.acquire, blocking=False)
        assert mine.token < other(lambda: rw.read.token)
        assert (rw.read.locked(), rw.write.locked(), rw.write.owned()) == (True, False, False)
        assert holders(rw.read) == [("shared", 1)] * 2
        other(rw.read.release)
        assert not other(rw.write.acquire, blocking=False)
        for side in (rw.read, rw.write):
            with pytest.raises(dlock.NotOwnerError):
                other(side.release)
    with rw.write as written:
        assert (rw.read.locked(), rw.write.locked(), rw.read.owned()) == (False, True, False)
        assert not any(other(side.acquire, blocking=False) for side in (rw.read, rw.write))
        assert written.token > mine.token


@pytest.mark.parametrize(("side", "mode"), [("read", "shared"), ("write", "exclusive")])
def test_both_sides_are_reentrant(client, rw, side, mode):
    lock = getattr(rw, side)
    with lock as outer:
        with getattr(client.rwlock("name"), side) as inner:
            assert (inner.token, lock.hold_count, holders(lock)) == (outer.token, 2, [(mode, 2)])
        assert holders(lock) == [(mode, 1)]
    assert holders(lock) == []


def test_the_write_side_is_the_plain_lock(rw, lock, actor):
    other = actor()
    with lock as grant:
        assert not other(rw.read.acquire, blocking=False)
        assert (rw.write.acquire(), lock.hold_count, rw.write.token) == (True, 2, grant.token)
        lock.release()
    with rw.read:
        assert not other(lock.acquire, blocking=False)


def test_one_release_admits_the_run_of_readers_at_the_head(rw, rival, actor):
    sides = [rw.read, rw.read, rw.read, rw.write, rw.read]
    owners, waiters = [actor() for _ in sides], []
    with rival:
        for owner, side in zip(owners, sides, strict=True):
            waiters.append(owner.start(side.acquire))
            eventually(rival.queue_length, len(waiters))
        modes = [party.mode for party in rival.info().waiters]
        assert modes == ["shared"] * 3 + ["exclusive", "shared"]
    for run, left in (([0, 1, 2], 2), ([3], 1), ([4], 0)):
        assert all(waiters[n].result() for n in run)
        assert (len(holders(rival)), rival.queue_length()) == (len(run), left)
        for n in run:
            owners[n](sides[n].release)


def test_only_a_reader_that_holds_passes_a_waiting_writer(client, rw, rival, enqueue, spawn):
    with rw.read:
        writer = enqueue(rival, rival.acquire)
        for newcomer in (rw.read, client.rwlock("name", fair=False).read):
            assert not spawn(newcomer.acquire, blocking=False).result()
        assert rw.read.acquire(blocking=False)
        rw.read.release()
        assert not writer.done()
    assert writer.result()


@pytest.mark.nonfair
def test_a_barging_reader_does_not_pass_a_writer_behind_the_head(connect, proxy, client, spawn):
    slow, other = connect(proxy.url), connect()
    # Several times, since barging is over once the head has waited for 50 ms.
    for name in "abcd":
        rw = client.rwlock(name)
        with rw.write:
            for n, side in enumerate([slow.rwlock(name).read, other.lock(name)]):
                spawn(side.acquire)
                eventually(rw.read.queue_length, n + 1)
            proxy.stall()  # The reader at the head cannot take its turn.
        assert not rw.read.acquire(blocking=False)
        proxy.heal()


def test_readers_move_when_the_writer_ahead_gives_up(rw, enqueue):
    interrupt = dlock.Interrupt()
    with rw.read:
        enqueue(rw.read, rw.write.acquire, interrupt=interrupt)
        readers = [enqueue(rw.read, rw.read.acquire) for _ in range(2)]
        interrupt.set()
        assert all(reader.result() for reader in readers)


def test_overlapping_readers_cannot_starve_a_writer(rw, rival, spawn):
    stop = threading.Event()

    def read():
        while not stop.is_set():
            with rw.read:
                time.sleep(0.01)

    readers = [spawn(read) for _ in range(4)]
    try:
        for _ in range(3):
            eventually(lambda: len(holders(rival)) > 1)
            with rival.hold(10):
                assert holders(rival) == [("exclusive", 1)]
    finally:
        stop.set()
    for reader in readers:
        reader.result()


def test_a_downgrade_admits_readers_but_no_writer(rw, rival, enqueue, actor):
    other = actor()
    with rw.write:
        reader = other.start(rw.read.acquire)
        eventually(rival.queue_length, 1)
        writer = enqueue(rival, rival.acquire)
        assert rw.read.acquire(blocking=False)
        with rw.write:  # Not an upgrade, since it still writes.
            pass
    assert reader.result()
    other(rw.read.release)
    assert (holders(rival), writer.done()) == ([("shared", 1)], False)
    rw.read.release()
    assert writer.result()


def test_an_upgrade_is_refused_at_once(client, rw):
    with rw.read as grant:
        for how in ({}, {"blocking": False}, {"timeout": 60}):
            for lock in (rw.write, client.lock("name"), client.multilock(["a", "name"])):
                with pytest.raises(dlock.DeadlockError):
                    lock.acquire(**how)
        assert (grant.valid, rw.read.queue_length(), client.lock("a").locked()) == (True, 0, False)


def test_an_explicit_owner_is_one_reader_in_every_client(connect, rival, enqueue):
    here, there, elsewhere = (connect().rwlock("name", owner="job-42") for _ in range(3))
    here.read.acquire()
    writer = enqueue(rival, rival.acquire)
    with there.read as grant:
        assert (grant.token, holders(rival)) == (here.read.token, [("shared", 2)])
    with pytest.raises(dlock.DeadlockError):
        elsewhere.write.acquire()
    elsewhere.read.release()
    assert writer.result()


@pytest.mark.fair
def test_each_reader_has_its_own_lease(client, rival, actor, spawn):
    steady, brief = (
        client.rwlock("name", lease=STEADY),
        client.rwlock("name", lease=BRIEF, renew=False),
    )
    with steady.read as grant:
        other = actor()
        other(brief.read.acquire)
        writer = spawn(rival.acquire)
        eventually(lambda: [party.token for party in rival.info().holders], [grant.token])
        with pytest.raises(dlock.LockLostError):
            other(brief.read.release)
        throughout(0.2, lambda: grant.valid and not writer.done())
    assert writer.result()


@pytest.mark.nonfair
@pytest.mark.parametrize("fault", ["dropped reply", "late copy"])
def test_a_resent_request_has_one_effect(connect, rival, proxy, fault):
    rw, late = connect(proxy.url).rwlock("name"), []
    steps = [
        (rw.write.acquire, [("exclusive", 1)]),
        (rw.read.acquire, [("exclusive", 1), ("shared", 1)]),
        (rw.read.acquire, [("exclusive", 1), ("shared", 2)]),
        (rw.write.release, [("shared", 2)]),
        (rw.read.release, [("shared", 1)]),
        (rw.read.release, []),
    ]
    for call, after in steps:
        trap = proxy.hold_request(cut=True) if fault == "late copy" else proxy.drop_reply()
        call()
        trap.wait()
        for earlier in late:
            earlier.deliver()
        late = [trap] if fault == "late copy" else []
        assert holders(rival) == after


@pytest.mark.threads
def test_processes_never_read_half_a_write(worker, tmp_path):
    (page := tmp_path / "page").write_text("0")
    source = """
        rw = client.rwlock("name", fair=fair)
        for n in range(40):
            with rw.read if n % 4 else rw.write:
                value = int(page.read_text())
                if not n % 4:
                    page.write_text("torn")
                time.sleep(0.001)
                if not n % 4:
                    page.write_text(str(value + 1))
                assert n % 4 == 0 or page.read_text() == str(value)
    """
    workers = [worker(flavor=flavor) for flavor in FLAVORS]
    for each in workers:
        each("client.lock('name').locked()")
    for job in [each.start(source, page=page, fair=bool(n)) for n, each in enumerate(workers)]:
        job.result(45)
    assert page.read_text() == "20"


async def test_a_crowd_of_readers_is_admitted_together(aclient, fair):
    rw, tokens, done = aclient.rwlock("name", fair=fair), set(), asyncio.Event()

    async def read():
        async with rw.read as grant:
            tokens.add(grant.token)
            await done.wait()

    async with rw.write:
        readers = [asyncio.create_task(read()) for _ in range(CROWD)]
        await until(rw.read.queue_length, CROWD)
    await until(lambda: len(tokens), CROWD)
    assert not await rw.write.acquire(blocking=False)
    done.set()
    await asyncio.gather(*readers)
    assert await rw.write.acquire(blocking=False)
