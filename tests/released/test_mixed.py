"""Old and new processes in one queue, as during a rolling deploy."""

import time
from pathlib import Path

import pytest

import dlock
from released.remote import StandIn
from support.actors import Blocking
from support.kinds import HELD, KINDS, Gate, go_through, handle, obstacle
from support.waiting import BRIEF, LONG, eventually


def without_gate(names):
    """The first release has no gates, so test_gates.py has their tests."""
    return [kind for kind in names if kind != "gate"]


@pytest.mark.parametrize("kind", without_gate(HELD))
def test_a_holder_keeps_the_other_out(kind, one, other, fair):
    wanted = obstacle(other, kind, "name")
    with handle(one, kind, "name", fair=fair):
        assert not wanted.acquire(blocking=False)
        assert not wanted.acquire(timeout=0.01)
    assert wanted.acquire(blocking=False)


@pytest.mark.parametrize("kind", without_gate(KINDS))
def test_a_waiter_is_woken_by_the_other(kind, one, other, fair, actor, spawn):
    owner = actor()
    gate = owner(Gate, one, kind, "name")
    waiter = spawn(go_through, other, kind, "name", fair=fair)
    eventually(gate.waiting, 1)
    assert not waiter.done()
    owner(gate.open)
    assert waiter.result()
    eventually(gate.idle)


@pytest.mark.parametrize("kind", ["write", "semaphore", "multilock"])
def test_a_fair_queue_is_served_in_order(kind, one, other, enqueue):
    served = []

    def take(client, place):
        with handle(client, kind, "name", fair=True):
            served.append(place)

    # A multilock waits at the first of its names.
    watched = one.lock("+name") if kind == "multilock" else handle(one, kind, "name")
    with handle(one, kind, "name"):
        clients = [other, one, one, other, other, one]
        waiters = [enqueue(watched, take, client, n) for n, client in enumerate(clients)]
    for waiter in waiters:
        waiter.result()
    assert served == list(range(6))


def test_a_reentered_lock_passes_on_at_the_last_release(one, other, fair, enqueue):
    lock = one.lock("name", fair=fair)
    with lock as grant:
        token = grant.token
        with lock:
            waiter = enqueue(lock, other.lock("name", fair=fair).acquire)
        assert (lock.queue_length(), waiter.done()) == (1, False)
    assert waiter.result()
    assert lock.info().holders[0].token > token


def test_a_waiter_that_gives_up_leaves_the_queue_whole(one, other, fair, enqueue):
    lock = one.lock("name", fair=fair)
    with lock:
        clients = one, other, one
        waiters = [enqueue(lock, go_through, c, "write", "name", fair=fair) for c in clients]
        other.close()
        with pytest.raises(dlock.ClientClosed):
            waiters.pop(1).result()
    assert all(waiter.result() for waiter in waiters)


def test_releasing_the_others_named_hold_tells_it_and_wakes_the_next(one, other, fair, enqueue):
    lock = one.lock("name", fair=fair, owner="job")
    lock.acquire()
    grant, waiter = lock.grant, enqueue(lock, one.lock("name", fair=fair).acquire)
    other.lock("name", owner="job").release()
    assert waiter.result()
    eventually(grant.lost.is_set)


def test_breaking_the_others_hold_tells_it_and_wakes_the_next(one, other, fair, enqueue):
    lock = one.lock("name", fair=fair)
    lock.acquire()
    grant, waiter = lock.grant, enqueue(lock, lock.acquire)
    assert [party.token for party in other.break_lock("name")] == [grant.token]
    assert waiter.result()
    eventually(grant.lost.is_set)


def test_a_release_for_later_keeps_the_other_out_until_then(one, other, fair, enqueue):
    kept, brief = (one.lock(name, fair=fair) for name in ("kept", "brief"))
    kept.acquire()
    kept.release_after(LONG)
    assert not other.lock("kept", fair=fair).acquire(blocking=False)
    brief.acquire()
    waiter = enqueue(brief, other.lock("brief", fair=fair).acquire)
    brief.release_after(BRIEF / 4)
    assert waiter.result()


def test_readers_share_and_a_writer_waits_for_all(one, other, fair, actor, enqueue):
    locks = [client.rwlock("name", fair=fair) for client in (one, other)]
    readers = [(actor(), lock.read) for lock in locks]
    with locks[0].write:
        reading = []
        for owner, read in readers:
            reading.append(owner.start(read.acquire))
            eventually(read.queue_length, len(reading))
    assert all(each.result() for each in reading)
    writer = enqueue(locks[0].write, locks[0].write.acquire)
    for owner, read in readers:
        assert (read.queue_length(), writer.done()) == (1, False)
        owner(read.release)
    assert writer.result()


def test_permits_are_counted_together(one, other, fair, enqueue):
    first, second = (client.semaphore("name", 5, fair=fair) for client in (one, other))
    first.acquire(permits=3)
    second.acquire()
    assert first.available() == second.available() == 1
    waiter = enqueue(first, second.acquire, permits=3)
    first.release()
    assert (first.available(), first.queue_length()) == (2, 1)
    first.release()
    assert waiter.result()
    assert first.available() == second.available() == 0


def test_notify_takes_the_oldest_waiter_of_either(one, other, fair, spawn):
    condition, waiters = one.lock("name", fair=fair).condition(), []
    for client in (other, one, other):
        waiters.append(spawn(go_through, client, "condition", "name", fair=fair))
        eventually(condition.queue_length, len(waiters))
    while waiters:
        with condition:
            condition.notify()
        assert waiters.pop(0).result()
        assert condition.queue_length() == len(waiters)


def test_a_latch_is_counted_down_by_both(one, other, spawn):
    latches = [client.latch("name", 2) for client in (one, other)]
    waiters = [spawn(latch.wait) for latch in latches]
    eventually(lambda: len(one.lock("name").info().waiters), 2)
    assert [latch.count_down() for latch in latches] == [1, 0]
    assert all(waiter.result() for waiter in waiters)


@pytest.mark.parametrize("action", [None, int], ids=["plain", "action"])
def test_a_barrier_numbers_its_parties_round_after_round(one, other, spawn, action):
    barriers = [client.barrier("name", 3, action) for client in (one, other, other)]
    for _ in range(2):
        parties = []
        for barrier in barriers:
            eventually(lambda: barriers[0].n_waiting, len(parties))
            parties.append(spawn(barrier.wait))
        assert [party.result() for party in parties] == [0, 1, 2]


def test_a_barrier_is_broken_and_reset_by_the_other(one, other, spawn):
    first, second = (client.barrier("name", 2) for client in (one, other))
    party = spawn(first.wait)
    eventually(lambda: second.n_waiting, 1)
    second.abort()
    with pytest.raises(dlock.BrokenBarrierError):
        party.result()
    assert first.broken
    second.reset()
    assert not first.broken


def test_candidates_lead_in_turn_and_are_watched(one, other, actor, spawn, stage):
    election = other.election("name")
    changes = election.watch()

    def seen():
        if isinstance(election, Blocking):
            leader = stage.loop.call(lambda: anext(changes))
        else:
            leader = next(changes)
        return leader and (leader.value, leader.token)

    assert spawn(seen).result() is None
    terms = []
    for value, client in {"1st é": one, "2nd %": other, "3rd": one, "4th": one}.items():
        owner, term = actor(), client.election("name", value).lead()
        terms.append((value, owner, term, owner.start(term.__enter__)))
        eventually(lambda: (i := one.info("name")) and len(i.holders + i.waiters), len(terms))
    for value, owner, term, entering in terms:
        token = entering.result().token
        assert spawn(seen).result() == (value, token)
        for client in (one, other):
            leader = client.election("name").leader()
            assert (leader.value, leader.token) == (value, token)
        owner(term.__exit__, None, None, None)
    assert spawn(seen).result() is None


def count(lock, path, rounds):
    """Raises the number in a file, with a pause in which an intruder's update would be lost."""
    seen = []
    for _ in range(rounds):
        with lock as grant:
            value = int(Path(path).read_text())
            time.sleep(0.001)
            Path(path).write_text(str(value + 1))
            seen.append((value, grant.token))
    return seen


def test_contention_loses_no_update(old, client, in_release, fair, enqueue, tmp_path):
    counter, rounds = tmp_path / "counter", 40
    counter.write_text("0")

    def contend(lock):
        arguments = lock, str(counter), rounds
        return in_release(count, *arguments) if isinstance(lock, StandIn) else count(*arguments)

    with (start := client.lock("name", fair=fair)):
        crowd = [enqueue(start, contend, c.lock("name", fair=fair)) for c in (old, client) * 2]
    values, tokens = zip(*sorted(turn for each in crowd for turn in each.result()), strict=True)
    assert values == tuple(range(4 * rounds))
    assert list(tokens) == sorted(set(tokens))
