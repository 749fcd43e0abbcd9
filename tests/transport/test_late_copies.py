"""A copy of a request that arrives after Redis has forgotten the request does not run."""

import sys

import pytest

import dlock
from support import faults
from support.waiting import LONG, eventually

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason=faults.NEEDS)

FORGETS = 3 * LONG  # seconds after which no entry or receipt is left


@pytest.fixture
def server(start_server):
    """Its clock can be stepped, which stands in for a long wait."""
    return start_server(faults=True)


@pytest.fixture
def direct(connect, server):
    return connect(server.url)


@pytest.fixture
def client(connect, proxy):
    return connect(proxy.url)


@pytest.fixture
def late(proxy, server):
    """`late(call)` holds back the first copy of its request. `deliver()` the result when ready."""

    def late(call):
        trap = proxy.hold_request(cut=True)
        call()
        server.faults.step_clock(FORGETS)
        return trap

    return late


def test_a_submit(client, direct, late):
    trap = late(lambda: client.jobs("jobs", 20).submit("payload"))
    with direct.jobs("jobs", 20).take():
        pass
    trap.deliver()
    assert direct.jobs("jobs", 20).stats().waiting == 0


def test_a_cancel(client, direct, late):
    direct.jobs("jobs", 20).submit("first", id="id")
    trap = late(lambda: client.jobs("jobs", 20).cancel("id"))
    direct.jobs("jobs", 20).submit("second", id="id")
    trap.deliver()
    assert direct.jobs("jobs", 20).stats().waiting == 1


def test_a_configure(client, direct, late):
    trap = late(lambda: client.gate("gate", 5).configure(permits=1))
    direct.gate("gate", 5).configure(permits=2)
    trap.deliver()
    assert direct.gate("gate", 5).stats().permits == 2


def test_a_transaction(client, server, late):
    def increment():
        with grant.transaction() as tx:
            tx.incr("counter")

    with client.lock("name", lease=10 * FORGETS) as grant:
        late(increment).deliver()
    assert server.redis.get("counter") == b"1"


def test_a_count_down(client, direct, late):
    late(client.latch("latch", 3, ttl=10 * FORGETS).count_down).deliver()
    assert direct.latch("latch", 3, ttl=10 * FORGETS).count() == 2


def test_a_release_for_a_named_owner(client, direct, late):
    direct.lock("name", owner="job", renew=False).acquire()
    trap = late(client.lock("name", owner="job").release)
    direct.lock("name", owner="job", renew=False).acquire()
    trap.deliver()
    assert direct.lock("name").locked()


def test_an_abort(client, direct, late):
    trap = late(client.barrier("barrier", 2).abort)
    direct.barrier("barrier", 2).reset()
    trap.deliver()
    assert not direct.barrier("barrier", 2).broken


def test_a_reset(client, direct, late):
    trap = late(client.barrier("barrier", 2).reset)
    direct.barrier("barrier", 2).abort()
    trap.deliver()
    assert direct.barrier("barrier", 2).broken


def test_an_arrival(client, direct, late, spawn):
    other = spawn(direct.barrier("barrier", 2).wait)
    eventually(lambda: direct.barrier("barrier", 2).n_waiting, 1)
    client.barrier("warm-up", 1).wait()
    trap = late(lambda: (client.barrier("barrier", 2).wait(), other.result()))
    trap.deliver()
    info = direct.info("barrier")
    assert not info or not (info.waiters or info.holders or info.state)


def test_an_acquire(client, direct, late, fair):
    lock = client.lock("name", fair=fair)
    late(lambda: (lock.acquire(), lock.release())).deliver()
    assert not direct.lock("name").locked()


@pytest.mark.parametrize("step", [FORGETS, -FORGETS])
def test_a_stepped_clock_fails_no_call(client, server, step):
    jobs, lock = client.jobs("jobs", 20), client.lock("name")
    for count in (1, 2):
        jobs.submit("payload")
        assert jobs.stats().waiting == count
        assert lock.acquire(blocking=False)
        lock.release()
        server.faults.step_clock(step)


def _lose_reply_and_step(proxy, server, spawn, call):
    """The call runs, and Redis has forgotten it by the time that it is sent again."""
    trap = proxy.hold_reply()
    pending = spawn(call)
    trap.wait()
    server.faults.step_clock(FORGETS)
    proxy.cut()
    trap.released.set()
    return pending


def test_a_resend_that_is_too_late_leaves_the_outcome_open(client, direct, proxy, server, spawn):
    pending = _lose_reply_and_step(
        proxy, server, spawn, client.latch("latch", 3, ttl=10 * FORGETS).count_down
    )
    with pytest.raises(dlock.UnavailableError, match="may or may not have run"):
        pending.result()
    assert direct.latch("latch", 3, ttl=10 * FORGETS).count() == 2


def test_an_acquire_whose_resend_is_too_late_asks_again(client, direct, proxy, server, spawn):
    assert _lose_reply_and_step(proxy, server, spawn, client.lock("name").acquire).result()
    assert [party.count for party in direct.info("name").holders] == [1]


def test_a_wait_on_a_condition_that_was_refused(client, direct, proxy):
    lock, elsewhere = (each.lock("name", owner="job") for each in (client, direct))
    lock.acquire()
    grant = lock.grant
    with elsewhere:
        trap = proxy.hold_request(lambda command: b'"from":' in b"".join(command[3:]), cut=True)
        with pytest.raises(dlock.DeadlockError):
            lock.condition().wait(0)
    trap.deliver()
    assert not grant.valid, "the copy might have ended the hold"
    assert direct.lock("name").queue_length() == direct.lock("name").condition().queue_length() == 0


@pytest.mark.parametrize("end", ["for later", "by another client", "by a break"])
def test_an_acquire_whose_hold_has_ended_without_a_plain_release(
    client, direct, proxy, server, end
):
    lock = client.lock("name", owner="job" if end == "by another client" else None)
    trap = proxy.hold_request(cut=True)
    lock.acquire()
    if end == "for later":
        lock.release_after(1)
    elif end == "by another client":
        direct.lock("name", owner="job", lease=1).release()
    else:
        direct.break_lock("name")
    server.faults.step_clock(LONG / 10)  # which is still within the copy's window
    trap.deliver()
    assert not direct.lock("name").locked()
