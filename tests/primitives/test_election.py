"""The leader section."""

import asyncio
import signal
import time

import pytest

import dlock
from support.elections import Candidate, Watcher
from support.proxy import is_script
from support.tasks import until
from support.waiting import BRIEF, PATIENCE, SLACK, STEADY, eventually, takes, throughout


@pytest.fixture
def other(stage):
    """A threaded client that meets no faults."""
    return stage.connect(flavor="threads")


@pytest.fixture
def watch(stage):
    return lambda client, **options: Watcher(stage, client.election("name"), **options)


@pytest.fixture
def stand(spawn):
    return lambda client, value, **terms: Candidate(spawn, client.election("name", value, **terms))


@pytest.fixture
def remote(worker):
    """A process that leads as "remote", and its token."""
    process = worker()
    source = """
        from support.elections import Candidate
        candidate = Candidate(spawn, client.election("name", "remote", lease=lease))
        candidate.term(1).token
    """
    return process, process(source, lease=STEADY)


def waiting(client):
    return len(info.waiters) if (info := client.info("name")) else 0


def serve(client, value):
    with client.election("name", value).lead() as grant:
        return dlock.Leader(value=value, token=grant.token)


# lead and leader


@pytest.mark.parametrize("value", ["", "10.0.0.1:80", 'a b\n"%20\\ 🗳', "é" * 512], ids=len)
def test_everyone_sees_the_leader_until_it_resigns(client, other, watch, value):
    election, watcher = client.election("name", value), watch(client)
    assert (election.name, election.leader()) == ("name", None)
    with election.lead() as grant:
        leader = dlock.Leader(value=value, token=grant.token)
        assert election.leader() == other.election("name").leader() == leader
        assert (other.info("name").kind, other.info("name").state) == ("election", {"value": value})
    assert (grant.valid, grant.lost.is_set(), election.leader()) == (False, False, None)
    eventually(lambda: watcher.seen, [None, leader, None])


def test_candidates_lead_in_arrival_order_with_no_gap(connect, other, spawn, watch):
    watcher, terms = watch(connect()), []
    with other.election("name", "first").lead():
        for n in range(4):
            terms.append(spawn(serve, connect(), str(n)))
            eventually(lambda: waiting(other), n + 1)
    leaders = [term.result() for term in terms]
    assert leaders == sorted(leaders, key=lambda leader: leader.token)
    eventually(watcher.values, [None, "first", "0", "1", "2", "3", None])


def test_a_timeout_leaves_the_queue(client, other):
    with other.election("name").lead():
        with takes(0.05), pytest.raises(dlock.AcquireTimeout), client.election("name").lead(0.05):
            pass
        assert waiting(other) == 0


def test_an_error_in_the_body_resigns(client):
    with pytest.raises(KeyError), client.election("name").lead():
        raise KeyError
    assert client.election("name").leader() is None


def test_a_leader_may_lead_again_and_that_is_no_change(client, watch):
    watcher = watch(client)
    with client.election("name", "outer").lead() as outer:
        with client.election("name", "inner").lead() as inner:
            assert inner.token == outer.token
        assert client.election("name").leader().value == "outer"
    eventually(watcher.values, [None, "outer", None])


def test_a_name_is_a_lock_or_an_election(client, other):
    with other.lock("name"), pytest.raises(dlock.ConflictError):
        client.election("name").leader()
    with client.election("name").lead(), pytest.raises(dlock.ConflictError):
        other.lock("name").acquire()


def test_bad_arguments_are_refused(connect, dead_url):
    client = connect(dead_url)
    with pytest.raises(ValueError, match="value"):
        client.election("name", "x" * 1025)
    with pytest.raises(TypeError, match="value"):
        client.election("name", b"bytes")
    with pytest.raises(ValueError, match="timeout"):
        client.election("name").lead(float("nan"))


@pytest.mark.threads
def test_a_thread_is_told_of_a_loss(client, other):
    with pytest.raises(dlock.LockLostError), client.election("name").lead() as grant:  # noqa: PT012
        other.break_lock("name")
        assert grant.lost.wait(PATIENCE)


# run


def test_run_returns_the_result_and_hands_over(client, other, stand):
    first = stand(client, "first")
    token = first.term(1).token
    second = stand(other, "second")
    eventually(lambda: waiting(other), 1)
    assert first.finish() == token
    assert second.term(1).token > token


def test_run_goes_to_the_back_of_the_queue_after_a_loss(client, other, stand):
    first = stand(client, "first")
    lost = first.term(1)
    second = stand(other, "second")
    eventually(lambda: waiting(other), 1)
    other.break_lock("name")
    second.term(1)
    eventually(lambda: waiting(other), 1)
    assert lost.token < second.finish() < first.term(2).token == first.finish()


@pytest.mark.threads
def test_run_does_not_take_a_return_after_a_loss_for_the_end(client, other):
    def lead(grant):
        if not tokens:
            other.break_lock("name")
            assert grant.lost.wait(PATIENCE)
        tokens.append(grant.token)
        return len(tokens)

    tokens = []
    assert client.election("name").run(lead) == 2


@pytest.mark.parametrize("error", [KeyError(), TimeoutError(), dlock.LockLostError("another lock")])
def test_run_resigns_and_raises_what_the_function_raises(client, error):
    def fail(grant):
        raise error

    with pytest.raises(type(error)) as caught:
        client.election("name").run(fail)
    assert (caught.value, client.election("name").leader()) == (error, None)


@pytest.mark.threads
def test_run_in_threads_refuses_an_async_function(client):
    with pytest.raises(TypeError):
        client.election("name").run(asyncio.sleep)


def test_run_refuses_what_it_cannot_call_without_waiting_to_lead(client, other, spawn):
    with other.election("name").lead():
        call = spawn(client.election("name").run, None)
        eventually(lambda: call.done() or waiting(other))
        assert not waiting(other)
    with pytest.raises(TypeError):
        call.result()


def test_closing_ends_a_leader_a_candidate_and_a_watcher(client, other, stand, watch):
    leader = stand(client, "leader")
    grant = leader.term(1)
    candidate, watcher = stand(client, "candidate"), watch(client)
    eventually(lambda: waiting(other), 1)
    client.close()
    assert [it.call.result() for it in (leader, candidate, watcher)] == [None] * 3
    assert (grant.valid, candidate.grants, other.info("name")) == (False, [], None)
    assert stand(client, "late").call.result() is None
    with pytest.raises(dlock.ClientClosed):
        client.election("name").leader()


# watch


def test_a_watcher_starts_with_the_present_leader(client, other, watch):
    with other.election("name", "old").lead():
        watcher = watch(client)
    eventually(watcher.values, ["old", None])


def test_watchers_see_each_of_many_quick_changes(client, other, watch):
    watchers = [watch(client), watch(client)]
    expected = [None]
    for _ in range(100):
        expected += [serve(other, "same"), None]
    with other.election("name", "last").lead():
        for watcher in watchers:
            eventually(lambda w=watcher: w.values()[-1], "last")
            assert watcher.seen[:-1] == expected


def test_a_reply_that_overtakes_messages_hides_no_change(connect, proxy, other, watch):
    watcher = watch(connect(proxy.url))
    look = proxy.hold_request(is_script)
    with other.election("name", "a").lead():
        look.wait()  # It has heard of "a", and asks how long that lease has to run.
        proxy.stall("subscriber")
    serve(other, "b")
    with other.election("name", "c").lead():
        look.deliver()
        time.sleep(0.1)  # Too short a pause could only make the test pass.
        proxy.heal()
        eventually(lambda: watcher.values()[-1], "c")
        assert watcher.values() == [None, "a", None, "b", None, "c"]


@pytest.mark.parametrize("led", [False, True])
def test_a_watcher_does_not_poll(connect, proxy, other, stand, watch, led):
    if led:
        stand(other, "leader").term(1)
    watch(connect(proxy.url))
    before = proxy.scripts()
    throughout(1.2, lambda: proxy.scripts() <= before + 1)  # One may follow the subscription.


def test_a_watcher_outlasts_the_one_that_subscribed(client, other, watch):
    first, second = watch(client, limit=1), watch(client)
    first.call.result()
    with other.election("name", "a").lead():
        eventually(second.values, [None, "a"])


def test_an_ended_watch_leaves_nothing(connect, server, namespace, watch):
    client = connect(lease=BRIEF)
    watcher = watch(client, limit=2)
    assert server.channels(namespace)
    serve(client, "a")
    watcher.call.result()
    eventually(lambda: (server.channels(namespace), server.keys(namespace)), ([], set()))


def test_a_watcher_hears_nothing_from_another_database(connect, server, watch):
    watcher = watch(connect(server.url))
    serve(connect(f"{server.url}/1"), "elsewhere")
    with connect(server.url).election("name", "here").lead():
        eventually(watcher.values, [None, "here"])


def test_a_watcher_catches_up_after_its_subscription_was_cut(connect, proxy, other, watch):
    watcher = watch(connect(proxy.url))
    proxy.refuse("subscriber")
    with other.election("name", "a").lead():
        proxy.heal()
        eventually(watcher.values, [None, "a"])
    eventually(watcher.values, [None, "a", None])


# Dead leaders


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fate: fate.name)
def test_a_successor_takes_over_within_a_lease(client, remote, stand, watch, fate):
    (process, token), watcher, successor = remote, watch(client), stand(client, "successor")
    eventually(lambda: waiting(client), 1)
    process.signal(fate)
    with takes(at_most=STEADY + SLACK):
        assert successor.term(1).token > token
    eventually(watcher.values, ["remote", "successor"])
    if fate == signal.SIGSTOP:
        process.resume()
        assert not process("candidate.term(1).valid")
        eventually(lambda: waiting(client), 1)
        assert successor.finish() < process("candidate.term(2).token")
        eventually(watcher.values, ["remote", "successor", "remote"])


@pytest.mark.parametrize("fate", [signal.SIGKILL, signal.SIGSTOP], ids=lambda fate: fate.name)
def test_with_no_successor_a_watcher_sees_the_lease_end(client, remote, watch, fate):
    (process, token), watcher = remote, watch(client)
    process.signal(fate)
    eventually(watcher.values, ["remote", None], within=STEADY + SLACK)
    assert client.election("name").leader() is None
    if fate == signal.SIGSTOP:
        process.resume()
        eventually(watcher.values, ["remote", None, "remote"])
        assert watcher.seen[-1].token > token


def test_a_killed_candidate_never_leads(client, other, worker, stand, watch):
    process, watcher = worker(), watch(client)
    with other.election("name", "first").lead():
        process.start("client.election('name', 'dead').lead().__enter__()")
        eventually(lambda: waiting(other), 1)
        process.kill()
        stand(client, "last")
        eventually(lambda: waiting(other), 2)
    eventually(watcher.values, [None, "first", "last"])


@pytest.mark.threads
def test_ctrl_c_in_run_resigns(client, worker):
    process = worker()
    call = process.start("client.election('name').run(lambda _: client.latch('go', 1).wait())")
    eventually(lambda: client.info("go"))
    process.signal(signal.SIGINT)
    with pytest.raises(KeyboardInterrupt):
        call.result()
    assert client.election("name").leader() is None


# Outages


def test_a_leader_that_is_cut_off_stops_first_and_comes_back(connect, proxy, other, stand):
    first = stand(connect(proxy.url), "first", lease=STEADY)
    grant = first.term(1)
    proxy.blackhole()
    with other.election("name").lead(PATIENCE) as successor:
        assert not grant.valid
        proxy.heal()
        proxy.cut()
        eventually(lambda: waiting(other), 1)
    assert first.term(2).token > successor.token


def test_run_and_watch_go_on_after_a_restart(connect, start_server, stand, watch):
    server = start_server()
    client = connect(server.url)
    candidate = stand(client, "a")
    old, watcher = candidate.term(1), watch(connect(server.url))
    server.restart()
    new = candidate.term(2)
    assert (old.valid, new.token > old.token) == (False, True)
    eventually(lambda: watcher.seen[-1], dlock.Leader(value="a", token=new.token))


def test_run_and_watch_wait_out_a_long_outage(connect, start_server, stand, watch, caplog):
    server = start_server()
    candidate = stand(connect(server.url, lease=STEADY), "a")
    candidate.term(1)
    watcher = watch(connect(server.url, lease=BRIEF))
    server.kill()
    eventually(lambda: "trying again" in caplog.text)
    eventually(lambda: candidate.term(1).valid, False)
    server.start()
    token = candidate.term(2).token
    eventually(lambda: watcher.seen[-1], dlock.Leader(value="a", token=token))


def test_run_may_start_in_an_outage_and_be_closed_in_it(connect, dead_url, stand, caplog):
    client = connect(dead_url)
    candidate = stand(client, "a")
    eventually(lambda: "trying again" in caplog.text)
    client.close()
    assert candidate.call.result() is None


def test_a_wrong_password_is_not_waited_out(connect, start_server, stand, watch):
    client = connect(start_server(requirepass="right").url.replace("//", "//:wrong@"))
    with pytest.raises(dlock.UnavailableError):
        stand(client, "a").call.result()
    with pytest.raises(dlock.UnavailableError):
        watch(client)


# Cancellation in asyncio


async def lead_in_a_task(aclient, how, body=None):
    """A task that leads, and the grants that it has had."""

    async def term(grant):
        grants.append(grant)
        await (body(grant) if body else asyncio.Event().wait())

    async def lead():
        async with election.lead() as grant:
            await term(grant)

    election, grants = aclient.election("name"), []
    task = asyncio.create_task(lead() if how == "lead" else election.run(term))
    await until(lambda: len(grants), 1)
    return task, grants


async def test_a_loss_cancels_the_body_and_not_the_task(aclient):
    with pytest.raises(dlock.LockLostError, match="broken"):  # noqa: PT012
        async with aclient.election("name").lead():
            await aclient.break_lock("name")
            await asyncio.sleep(PATIENCE)
            pytest.fail("the body went on")
    assert asyncio.current_task().cancelling() == 0
    async with aclient.election("name").lead(PATIENCE):
        await asyncio.sleep(0.01)


async def test_a_body_that_swallows_the_cancel_is_still_told(aclient):
    async def body(grant):
        with pytest.raises(asyncio.CancelledError):
            await asyncio.Event().wait()

    task, _ = await lead_in_a_task(aclient, "lead", body)
    await aclient.break_lock("name")
    with pytest.raises(dlock.LockLostError):
        await task
    assert task.cancelling() == 0


async def test_a_loss_at_the_end_of_the_body_cancels_nothing_after_it(aclient):
    with pytest.raises(dlock.LockLostError):  # noqa: PT012
        async with aclient.election("name", lease=BRIEF).lead() as grant:
            time.sleep(BRIEF)  # noqa: ASYNC251 (the renewer must not run)
            assert not grant.valid
    await asyncio.sleep(0.05)


async def test_closing_cancels_the_body(aclient):
    task, _ = await lead_in_a_task(aclient, "lead")
    await aclient.aclose()
    with pytest.raises(dlock.LockLostError, match="closed"):
        await task


@pytest.mark.parametrize("how", ["lead", "run"])
async def test_an_outside_cancel_resigns_and_propagates(aclient, how):
    task, grants = await lead_in_a_task(aclient, how)
    task.cancel()
    await asyncio.wait([task])
    assert (task.cancelled(), grants[0].lost.is_set()) == (True, False)
    assert await aclient.election("name").leader() is None


@pytest.mark.parametrize("how", ["lead", "run"])
@pytest.mark.parametrize("turns", range(7))
async def test_an_outside_cancel_is_not_taken_for_the_loss_beside_it(aclient, how, turns):
    task, grants = await lead_in_a_task(aclient, how)
    breaking = asyncio.create_task(aclient.break_lock("name"))
    await grants[0].lost.wait()
    for _ in range(turns):
        await asyncio.sleep(0)
    in_time = task.cancel()
    await asyncio.wait([task, breaking], timeout=PATIENCE)
    assert task.cancelled() if in_time else isinstance(task.exception(), dlock.LockLostError)
    await until(lambda: aclient.info("name"), None)


async def test_timeouts_around_and_inside_the_body_stay_timeouts(aclient):
    election = aclient.election("name")
    with pytest.raises(TimeoutError):  # noqa: PT012
        async with asyncio.timeout(None) as around, election.lead():
            around.reschedule(0)
            await asyncio.Event().wait()
    with pytest.raises(TimeoutError):
        async with election.lead(), asyncio.timeout(0):
            await asyncio.Event().wait()
    assert await election.leader() is None


async def test_run_campaigns_again_when_a_task_group_meets_the_loss(aclient):
    async def job(grant):
        await grant.lost.wait()
        grant.check()

    async def body(grant):
        async with asyncio.TaskGroup() as group:
            group.create_task(job(grant))

    task, grants = await lead_in_a_task(aclient, "run", body)
    await aclient.break_lock("name")
    await until(lambda: task.done() or len(grants) == 2)
    assert not task.done(), repr(task.exception())
    task.cancel()
