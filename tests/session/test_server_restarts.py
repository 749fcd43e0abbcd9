"""A server that restarts empty, or from an old snapshot, or whose clock is stepped."""

import asyncio
import time
from datetime import timedelta

import pytest

import dlock
from support import faults, kinds
from support.topologies import Cluster, Sentinels, say
from support.waiting import BRIEF, PATIENCE, SLACK, STEADY, eventually, takes, throughout

HOLDS = {
    "lock": lambda client: client.lock("name"),
    "fair": lambda client: client.lock("name", fair=True),
    "named": lambda client: client.lock("name", owner=str(id(client))),
    "reader": lambda client: client.rwlock("name").read,
    "semaphore": lambda client: client.semaphore("name", 1),
    "multilock": lambda client: client.multilock(["name", "other"]),
}


def token_of(lock):
    with lock.hold(PATIENCE) as grant:
        return grant.token


# restart_grace


def test_no_kind_of_hold_is_granted_within_the_grace(start_server, connect, caplog):
    server = start_server()
    client = connect(server.url, restart_grace=timedelta(hours=1))
    for make in HOLDS.values():
        assert not make(client).acquire(blocking=False)
    with takes(at_least=0.1), pytest.raises(dlock.AcquireTimeout):
        client.election("name").lead(0.1).__enter__()
    assert client.latch("latch", 0).wait(0)  # which excludes nobody
    assert server.keys("*{name}") == set()
    eventually(lambda: caplog.text.count("restart_grace keeps names busy"), 1)


@pytest.mark.parametrize("timeout", [None, 0.1])
def test_replicas_that_skip_when_busy_wait_out_the_grace(
    start_server, connect, spawn, flavor, timeout
):
    server, runs = start_server(), []

    async def async_job():
        runs.append(1)

    def replica():
        client = connect(server.url, restart_grace=STEADY)
        raw = getattr(client, "raw", client)
        once = raw.synchronized("job", if_busy="skip", timeout=timeout, at_least=PATIENCE)
        return (
            once(lambda: runs.append(1))()
            if flavor == "threads"
            else asyncio.run(once(async_job)())
        )

    for each in [spawn(replica) for _ in range(3)]:
        each.result()
    assert runs == [1]


def test_an_acquire_can_wait_out_the_grace_and_still_give_up_on_a_holder(
    start_server, connect, spawn
):
    server = start_server()

    def twice(kind):
        first, second = (
            kinds.handle(connect(server.url, restart_grace=STEADY), kind, kind) for _ in range(2)
        )
        return [lock.acquire(False, wait_out_restart=True) for lock in (first, second)]

    tries = [spawn(twice, kind) for kind in ("write", "semaphore", "gate", "multilock")]
    assert [each.result() for each in tries] == [[True, False]] * 4


def test_a_forgotten_hold_has_run_out_before_the_next_is_granted(
    start_server, start_proxy, connect
):
    server = start_server()
    proxy = start_proxy(server)
    holder = connect(proxy.url, lease=STEADY).lock("name")
    rival = connect(server.url, lease=STEADY, restart_grace=True).lock("name")
    before = token_of(rival)
    holder.acquire()
    grant = holder.grant
    proxy.blackhole()
    with takes(at_least=STEADY, at_most=STEADY + 1 + SLACK):
        server.restart()
        assert token_of(rival) > grant.token > before
    assert not grant.valid


def test_a_multilock_that_waits_through_a_restart_finds_it_busy(start_server, connect, spawn):
    server = start_server()
    lock = connect(server.url, restart_grace=3600).multilock(["a", "b"])
    assert not lock.locked()
    server.kill()
    waiter = spawn(lock.acquire, timeout=3)
    throughout(0.1, lambda: not waiter.done())
    server.start()
    assert waiter.result() is False


def test_a_longer_lease_has_a_longer_grace(start_server, connect):
    client = connect(start_server().url, lease=BRIEF, restart_grace=True)
    token_of(client.lock("name"))
    assert not client.lock("name", lease=3600).acquire(timeout=0.05)


@pytest.mark.threads
def test_the_grace_costs_no_request(start_server, start_proxy, connect):
    proxy = start_proxy(start_server())
    lock = connect(proxy.url, restart_grace=0.1).lock("name")
    token_of(lock)
    before = len(proxy.requests)
    token_of(lock)
    assert [words[0] for words in proxy.requests[before:]] == [b"EVALSHA"] * 2


def test_a_wait_within_the_grace_can_be_ended(start_server, connect, spawn):
    client, interrupt = connect(start_server().url, restart_grace=3600), dlock.Interrupt()
    first = spawn(client.lock("name").acquire, interrupt=interrupt)
    second = spawn(client.lock("name").acquire)
    throughout(0.3, lambda: not (first.done() or second.done()))
    interrupt.set()
    with pytest.raises(dlock.Interrupted):
        first.result()
    client.close()
    with pytest.raises(dlock.ClientClosed):
        second.result()


def test_a_hold_that_a_durable_server_kept_is_renewed_within_the_grace(start_server, connect):
    server = start_server(appendonly="yes", appendfsync="always")
    client = connect(server.url, restart_grace=2)
    with client.lock("name") as grant:
        server.restart()
        with client.lock("name").hold(0) as again:
            assert again.token == grant.token
        client.lock("name").extend()


def test_a_waiter_from_a_snapshot_takes_no_grant_within_the_grace(start_server, connect, enqueue):
    server = start_server()
    holder = connect(server.url).lock("name", fair=True)
    wanted = connect(server.url, restart_grace=2).lock("name", fair=True)
    token_of(wanted)
    holder.acquire()
    waiter = enqueue(holder, lambda: wanted.acquire() and time.monotonic())
    server.redis.save()
    restarted = time.monotonic()
    server.restart()
    eventually(lambda: len(server.channels("")) == 2)
    holder.release()
    assert waiter.result() >= restarted + 2


def test_a_server_that_hides_its_uptime_is_an_error(start_server, connect):
    server = start_server()
    say(server, "ACL", "SETUSER", "default", "-info")
    with pytest.raises(dlock.UnavailableError, match=r"restart_grace needs .* INFO"):
        connect(server.url, restart_grace=True).lock("name").acquire()


@pytest.mark.threads
@pytest.mark.parametrize("topology", [Sentinels, Cluster])
def test_the_grace_on_other_topologies(keep, tmp_path, connect, topology):
    group = keep(topology(tmp_path, replicas=0))
    assert not connect(group.url, restart_grace=3600).lock("name").acquire(timeout=0.05)
    assert token_of(connect(group.url, restart_grace=0.1).lock("name"))


def test_bad_graces_and_a_server_that_never_restarts(connect):
    for bad, error in [(-1, ValueError), (float("nan"), ValueError), ("10", TypeError)]:
        with pytest.raises(error, match="restart_grace"):
            connect(restart_grace=bad)
    assert token_of(connect("memory://grace", restart_grace=3600).lock("name"))


# Snapshots


@pytest.mark.parametrize("kind", ["fair", "named", "reader", "semaphore"])
def test_a_grant_that_a_snapshot_makes_again_is_lost(
    start_server, start_proxy, connect, kind, actor
):
    server = start_server()
    proxy, owner = start_proxy(server), actor()
    first, wanted = connect(server.url), HOLDS[kind](connect(proxy.url))
    before = HOLDS["semaphore" if kind == "semaphore" else "fair"](first)
    before.acquire()
    waiter = owner.start(wanted.acquire)
    eventually(before.queue_length, 1)
    server.redis.save()
    before.release()
    assert waiter.result()
    grant = owner(lambda: wanted.grant)
    proxy.refuse()
    server.restart()
    first.break_lock("name")  # the holder from the snapshot
    token_of(before)
    proxy.heal()
    with pytest.raises(dlock.LockLostError):
        owner(wanted.extend)
    assert not grant.valid


@pytest.mark.parametrize("renew", [True, False])
@pytest.mark.parametrize("side", ["write", "read"])
def test_a_named_owner_does_not_get_its_token_from_a_snapshot(start_server, connect, renew, side):
    server = start_server()

    def named():
        return getattr(connect(server.url).rwlock("name", owner="job", renew=renew), side)

    with (first := named()):
        server.redis.save()
    latest = token_of(connect(server.url).lock("name"))
    server.restart()
    with first as grant:
        assert grant.token > latest
        assert token_of(named()) == grant.token


@pytest.mark.threads
def test_a_named_owner_shares_its_token_once_the_new_server_has_heard_from_it(
    start_server, connect
):
    server = start_server(appendonly="yes", appendfsync="always")
    with (lock := connect(server.url).lock("name", owner="job")) as grant:
        server.restart()
        lock.extend()
        assert token_of(connect(server.url).lock("name", owner="job")) == grant.token


# The clock


@pytest.mark.threads
@pytest.mark.skipif(not faults.AVAILABLE, reason=faults.NEEDS)
@pytest.mark.parametrize("kind", ["lock", "named", "reader", "semaphore"])
@pytest.mark.parametrize("held", [True, False], ids=["held", "idle"])
def test_tokens_rise_after_the_clock_steps_back(start_server, connect, kind, held):
    server = start_server(faults=True)
    lock = HOLDS[kind](connect(server.url, lease=STEADY))

    def step():
        server.faults.step_clock(-60)
        eventually(lambda: server.redis.time()[0] < time.time() - 30)

    with lock as grant:
        if held:
            step()
            lock.extend()
    if not held:
        step()
    second = token_of(lock)
    server.faults.step_clock(10)  # as if that long had passed
    eventually(lambda: server.redis.time()[0] > time.time() - 55)
    assert token_of(lock) > second > grant.token
