"""A holder that hangs loses its grant after `max_hold`, and one that shows progress does not."""

import asyncio
import logging
import math
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import pytest

import dlock
from support.kinds import HELD, census, handle, obstacle
from support.waiting import BRIEF, LONG, PATIENCE, STEADY, eventually, takes, throughout

every_kind = pytest.mark.parametrize("kind", HELD)


@every_kind
def test_the_lock_passes_on_and_the_holder_is_told(client, connect, kind):
    lost = []
    lock = handle(client, kind, "name", max_hold=BRIEF, on_lost=lost.append)
    with takes(at_least=BRIEF):
        grant = lock.hold().__enter__()
        assert obstacle(connect(), kind, "name").acquire(timeout=PATIENCE)  # the lease is LONG
    assert (grant.valid, grant.remaining, grant.lost.is_set()) == (False, 0, True)
    eventually(lambda: len(lost), 1)
    with pytest.raises(dlock.LockLostError, match="max_hold"):
        lock.release()
    assert census(client, "name") == (1, 0)


@every_kind
@pytest.mark.parametrize("sign", ["heartbeat", "extend"])
def test_a_sign_of_progress_keeps_the_grant(client, kind, sign):
    lock = handle(client, kind, "name", max_hold=STEADY)
    with lock as grant:
        show = grant.heartbeat if sign == "heartbeat" else lock.extend
        throughout(1.3 * STEADY, lambda: not show() and grant.valid)
        assert grant.remaining <= STEADY


def test_a_heartbeat_sends_nothing(connect, proxy):
    with connect(proxy.url).lock("name", max_hold=LONG) as grant:
        proxy.blackhole()
        for _ in range(100):
            grant.heartbeat()
        proxy.heal()
        assert proxy.scripts() <= 2  # the acquire, and the check that follows subscribing


async def test_a_late_heartbeat_brings_no_grant_back(aclient):
    lock = aclient.lock("name", max_hold=0.05)
    grant = await lock.__aenter__()
    time.sleep(0.06)  # noqa: ASYNC251 (so that the timer cannot notice first)
    grant.heartbeat()
    assert not grant.valid
    with pytest.raises(dlock.LockLostError, match="max_hold"):
        await lock.extend()


async def test_a_worker_thread_may_send_the_heartbeats_of_a_task(aclient):
    async with aclient.lock("name", max_hold=STEADY) as grant:
        await asyncio.to_thread(throughout, 1.3 * STEADY, lambda: not grant.heartbeat())


def test_reentry_is_no_progress_and_all_holds_go_together(client, connect):
    lock = client.lock("name", max_hold=STEADY)
    lock.acquire()
    grant, before = lock.grant, lock.grant.remaining
    lock.acquire()
    assert grant.remaining <= before
    assert connect().lock("name").acquire(timeout=PATIENCE)
    for _ in range(2):
        with pytest.raises(dlock.LockLostError):
            lock.release()


def test_one_permit_holders_progress_does_not_cover_for_another(client, actor):
    permits = client.semaphore("name", 2, max_hold=STEADY)
    hung = actor()(permits.hold().__enter__)
    with permits as own:

        def extend():
            try:
                permits.extend()
            except dlock.LockLostError:  # the handle's other permit
                own.heartbeat()
            return not hung.valid

        eventually(extend)
        assert own.valid


@pytest.mark.parametrize("kind", ["write", "multilock", "condition"])
def test_waiting_does_not_count(client, connect, spawn, caplog, kind):
    lock, other = handle(client, kind, "name", max_hold=STEADY), connect().lock("name")

    def visit():
        with lock as grant:
            if kind == "condition":
                lock.wait(1.2 * STEADY)
            return grant.remaining

    if kind != "condition":
        other.acquire()
    waiter = spawn(visit)
    if kind != "condition":
        eventually(other.queue_length, 1)
        throughout(1.2 * STEADY, lambda: other.queue_length() == 1)
        other.release()
    assert 0 < waiter.result() <= STEADY
    assert "max_hold" not in caplog.text


def test_a_hung_job_goes_to_another_worker(client, connect):
    client.jobs("name", 1).submit("work")
    take = client.jobs("name", 1, max_hold=BRIEF).take()
    hung = take.__enter__()
    with connect().jobs("name", 1).take(PATIENCE) as job:
        assert (job.id, job.attempt) == (hung.id, 2)
    with pytest.raises(dlock.LockLostError):
        take.__exit__(None, None, None)


def test_the_clients_default_and_its_exceptions(connect):
    client = connect(max_hold=timedelta(seconds=PATIENCE))
    limited = [handle(client, kind, kind) for kind in HELD]
    limited += [client.election("limited", max_hold=PATIENCE).lead()]
    unlimited = [client.lock("lifted", max_hold=math.inf), client.election("election").lead()]
    unlimited += [client.lock("detached", owner="job", renew=False)]
    assert [lock.__enter__().remaining <= PATIENCE for lock in limited] == [True] * len(limited)
    assert [lock.__enter__().remaining > PATIENCE for lock in unlimited] == [True] * 3


@pytest.mark.threads
def test_a_synchronized_function_loses_its_lock_and_at_least_still_holds(client):
    @client.synchronized("name", max_hold=BRIEF, at_least=LONG)
    def hang():
        eventually(lambda: client.info("name").holders[0].cooling_down)

    with pytest.raises(dlock.LockLostError, match="max_hold"):
        hang()
    assert not client.lock("name").acquire(blocking=False)


@pytest.mark.parametrize("bad", [0, -1, math.nan, timedelta(0), -math.inf, "30", True])
def test_max_hold_must_be_a_positive_time(connect, client, bad):
    makers = [lambda kind=kind: handle(client, kind, "name", max_hold=bad) for kind in HELD]
    makers += [lambda: connect(max_hold=bad), lambda: client.jobs("name", 1, max_hold=bad)]
    makers += [lambda: client.election("name", max_hold=bad)]
    makers += [lambda: client.synchronized("name", max_hold=bad)]
    for make in makers:
        with pytest.raises(ValueError, match="max_hold"):
            make()


def stacks(caplog):
    warnings = (record for record in caplog.records if record.levelno == logging.WARNING)
    return [text for record in warnings if "The holder is at" in (text := record.getMessage())]


@pytest.mark.threads
@pytest.mark.parametrize("kind", ["write", "multilock"])
def test_the_warning_shows_where_a_thread_is_stuck(client, spawn, caplog, kind):
    answered = threading.Event()

    def call_the_bank():
        answered.wait(PATIENCE)

    def transfer():
        with handle(client, kind, "name", max_hold=BRIEF):
            call_the_bank()

    holder = spawn(transfer)
    eventually(lambda: stacks(caplog) and "lost 'name'" in caplog.text)
    answered.set()
    (stack,) = stacks(caplog)
    assert stack.index("in transfer") < stack.index("in call_the_bank")
    assert "answered.wait(PATIENCE)" in stack
    with pytest.raises(dlock.LockLostError):
        holder.result()


async def test_the_warning_shows_where_a_task_is_stuck(aclient, caplog):
    async def call_the_bank():
        await asyncio.to_thread(eventually, lambda: stacks(caplog))

    async def transfer():
        async with aclient.lock("name", max_hold=BRIEF):
            await call_the_bank()

    with pytest.raises(dlock.LockLostError):
        await transfer()
    (stack,) = stacks(caplog)
    assert stack.index("in transfer") < stack.index("in call_the_bank")


@pytest.mark.threads
def test_a_hung_callers_lost_permit_does_not_fail_anothers_extend(client, spawn):
    permits, go_on = client.semaphore("name", 2, max_hold=STEADY), threading.Event()

    def hang():
        with permits as grant:
            grants.append(grant)
            go_on.wait(PATIENCE)

    grants = []
    hung = spawn(hang)
    eventually(lambda: grants and not grants[0].valid)
    with permits as grant:
        permits.extend()
        assert grant.valid
    go_on.set()
    with pytest.raises(dlock.LockLostError):
        hung.result()


@pytest.mark.threads
def test_a_name_that_is_reentered_while_its_multilock_waits_still_passes_on(client, connect, spawn):
    terms = {"owner": "job", "max_hold": BRIEF}
    with connect().lock("b"):
        waiting = spawn(client.multilock(["a", "b"], **terms).acquire)
        eventually(client.lock("b").queue_length, 1)
        assert client.lock("a", **terms).acquire()
    assert waiting.result()
    assert connect().lock("a").acquire(timeout=PATIENCE)


@pytest.mark.threads
def test_the_warning_has_a_stack_after_an_inner_multilock_has_ended(client, caplog):
    def hang_after_a_multilock():
        with client.multilock(["a", "b"]):
            pass
        eventually(lambda: "in hang_after_a_multilock" in caplog.text)

    with pytest.raises(dlock.LockLostError), client.lock("b", max_hold=STEADY):
        hang_after_a_multilock()


@pytest.mark.threads
def test_another_thread_may_notice_the_stall_of_a_tasks_grant(url, namespace):
    async def main():
        async with dlock.asyncio.Client(url, namespace=namespace) as client:
            lock = client.lock("name", max_hold=BRIEF)
            await lock.acquire()
            grant = lock.grant
            told = asyncio.create_task(grant.lost.wait())
            await asyncio.sleep(0)
            with ThreadPoolExecutor(1) as pool:  # this blocks the loop
                pool.submit(lambda: (time.sleep(BRIEF), grant.heartbeat())).result()
            assert not grant.valid
            assert await asyncio.wait_for(told, PATIENCE)

    asyncio.run(main(), debug=True)  # which raises at any use of the loop from another thread
