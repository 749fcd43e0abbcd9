"""`replicas=N`: a grant or a renewal counts only once that many replicas have it."""

import pytest

import dlock
from support import tour
from support.topologies import Replicated, say
from support.tour import assert_refused, pair
from support.waiting import STEADY, eventually, throughout


@pytest.fixture
def start_group(_cleanup, tmp_path):
    return lambda replicas=1: _cleanup(Replicated(tmp_path, replicas))


@pytest.fixture
def group(start_group):
    return start_group()


def test_every_synchronizer(group, stage):
    tour.every_synchronizer(stage, pair(stage, group.url, replicas=1))


def test_a_standalone_server_waits_for_no_replica_by_default(group, stage):
    group.nodes[0].redis.config_resetstat()
    group.nodes[1].pause()
    tour.hand_over(stage, *(client.lock("name") for client in pair(stage, group.url)))
    assert "cmdstat_wait" not in group.nodes[0].redis.info("commandstats")


def test_a_grant_outlives_its_primary(group, stage):
    clients = pair(stage, group.url, replicas=1)
    tokens = [(lock := c.lock(str(n))).acquire() and lock.token for n, c in enumerate(clients)]
    group.nodes[0].kill()
    say(group.nodes[1], "REPLICAOF", "NO", "ONE")
    survivor = stage.connect(group.nodes[1].url, flavor="threads")
    assert [info.holders[0].token for info in survivor.infos()] == tokens


def test_unconfirmed_grants_leave_nothing_behind(group, stage):
    clients, plain = pair(stage, group.url, replicas=1), stage.connect(group.url, flavor="threads")
    locks = [
        lock
        for n, client in enumerate(clients)
        for lock in (
            client.lock(f"fair-{n}", fair=True),
            client.lock(f"nonfair-{n}"),
            client.rwlock(f"rw-{n}").read,
            client.semaphore(f"permits-{n}", 2),
            client.multilock([f"a-{n}", f"b-{n}"]),
        )
    ]
    group.nodes[1].pause()
    for _ in range(2):
        assert_refused(stage, locks)
        eventually(plain.infos, [])  # they are undone in the background
    group.nodes[1].resume()
    assert all(lock.acquire(blocking=False) for lock in locks)


def test_every_replica_that_is_asked_for_must_answer(start_group, stage):
    group = start_group(replicas=2)
    group.nodes[2].pause()
    tour.hand_over(stage, *(c.lock("name") for c in pair(stage, group.url, replicas=1)))
    locks = [c.lock(str(n)) for n, c in enumerate(pair(stage, group.url, replicas=2))]
    assert_refused(stage, locks)


def test_the_error_says_how_many_answered(start_server, stage):
    clients = pair(stage, start_server().url, replicas=1)
    assert_refused(stage, [c.lock(str(n)) for n, c in enumerate(clients)], "0 of the 1 replicas")


def test_a_handed_off_grant_waits_for_the_replica(group, stage, enqueue):
    plain, held, waiters = stage.connect(group.url, flavor="threads"), [], []
    for n, client in enumerate(pair(stage, group.url, replicas=1)):
        for fair in (True, False):
            held.append(lock := plain.lock(f"{n}-{fair}"))
            lock.acquire()
            waiters.append(enqueue(lock, client.lock(lock.name, fair=fair).acquire))
    group.nodes[1].pause()
    for lock in held:
        lock.release()
    eventually(lambda: all(lock.locked() for lock in held))
    throughout(1.5, lambda: not any(waiter.done() for waiter in waiters))  # several resends
    group.nodes[1].resume()
    assert all(waiter.result() for waiter in waiters)


def test_an_unconfirmed_renewal_does_not_count(group, stage):
    clients = pair(stage, group.url, replicas=1, lease=STEADY)
    locks = [client.lock(str(n)) for n, client in enumerate(clients)]
    grants = [lock.acquire() and lock.grant for lock in locks]
    throughout(STEADY, lambda: all(grant.valid for grant in grants))
    group.nodes[1].pause()
    with pytest.raises((dlock.LockLostError, dlock.UnavailableError)):
        locks[0].extend(60)
    assert all(grant.remaining < STEADY for grant in grants)
    eventually(lambda: all(grant.lost.is_set() for grant in grants))
    with pytest.raises(dlock.LockLostError):
        locks[0].release()  # the primary still has the 60 s, and now hears that they are not needed
    plain = stage.connect(group.url, flavor="threads")
    eventually(plain.infos, [])


def test_a_release_needs_no_replica(group, stage):
    locks = [c.lock(str(n)) for n, c in enumerate(pair(stage, group.url, replicas=1))]
    assert all(lock.acquire() for lock in locks)
    group.nodes[1].pause()
    for lock in locks:
        lock.release()
        assert not lock.locked()


def test_a_resent_count_down_waits_for_the_replica(group, stage):
    """The resend finds its receipt and changes nothing, and WAIT must still cover the first."""
    clients = pair(stage, group.url, replicas=1)
    group.nodes[1].pause()
    calls = [stage.spawn(client.latch("latch", 5).count_down) for client in clients]
    latch = stage.connect(group.url, flavor="threads").latch("latch", 5)
    eventually(latch.count, 3)
    for _ in range(3):
        group.nodes[0].redis.client_kill_filter(_type="normal")
        throughout(0.3, lambda: not any(call.done() for call in calls))
    group.nodes[1].resume()
    assert all(call.result() in (3, 4) for call in calls)
    assert latch.count() == 3
