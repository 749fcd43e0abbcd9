"""Leading in the background, and waiting for a leader."""

import asyncio
import contextlib
import inspect
import queue
import signal
import subprocess
import sys
import threading
import time

import pytest

import dlock
from dlock._primitives import campaign as core
from support.waiting import BRIEF, PATIENCE, STEADY, eventually, takes, throughout


@pytest.fixture
def election(client):
    return client.election("name", "blue")


@pytest.fixture
def either(flavor):
    """Makes `fn` of a generator that yields the events to wait for."""

    def make(steps):
        def blocking(grant, stop):
            for event in steps(grant, stop):
                event.wait()

        async def awaiting(grant, stop):
            for event in steps(grant, stop):
                if inspect.iscoroutinefunction(event.wait):
                    await event.wait()
                else:
                    await asyncio.to_thread(event.wait, PATIENCE)

        return blocking if flavor == "threads" else awaiting

    return make


def test_without_a_function_it_leads_until_it_is_stopped(election):
    with election.start() as first:
        assert election.leader(PATIENCE).value == "blue"
        token = eventually(lambda: first.grant).token
        second = election.start()
        throughout(BRIEF, lambda: first.is_leader and second.is_running and not second.is_leader)
    assert (first.is_leader, first.grant) == (False, None)
    assert eventually(lambda: second.grant).token > token
    second.stop()
    second.stop()
    assert election.leader() is None


def test_stop_resigns_only_once_the_function_has_returned(election, either):
    stopping, finish = threading.Event(), threading.Event()

    def work(grant, stop):
        yield stop
        stopping.set()
        yield finish
        grant.check()

    campaign = election.start(either(work))
    eventually(lambda: campaign.is_leader)
    with election.start() as rival:
        with pytest.raises(TimeoutError, match="will resign"):
            campaign.stop(BRIEF)
        assert stopping.wait(PATIENCE)
        throughout(BRIEF, lambda: campaign.is_leader and not rival.is_leader)
        finish.set()
        eventually(lambda: rival.is_leader)
        campaign.stop()


def test_a_candidate_that_is_stopped_leaves_the_queue_and_never_runs(client, election, either):
    terms = []
    with election.lead():
        campaign = election.start(either(lambda grant, stop: terms.append(grant) or ()))
        eventually(lambda: client.info("name").waiters)
        campaign.stop(PATIENCE)
        assert not client.info("name").waiters
    assert (election.leader(), terms) == (None, [])


@pytest.mark.parametrize("raises", [False, True])
def test_a_loss_sets_stop_and_a_new_term_follows(client, election, either, raises):
    events = queue.SimpleQueue()

    def work(grant, stop):
        events.put((grant.token, stop.is_set()))
        yield stop
        events.put(grant.valid)
        if raises:
            grant.check()

    with election.start(either(work)):
        first, _ = events.get(timeout=PATIENCE)
        client.break_lock("name")
        assert events.get(timeout=PATIENCE) is False
        second, stopped = events.get(timeout=PATIENCE)
        assert (second > first, stopped) == (True, False)
    assert events.get_nowait() is True


def test_a_function_that_returns_early_goes_on_leading(election, either):
    terms = []
    with election.start(either(lambda grant, stop: terms.append(grant.token) or ())) as campaign:
        eventually(lambda: terms)
        throughout(BRIEF, lambda: campaign.is_leader and len(terms) == 1)


@pytest.mark.parametrize("error", [KeyError, dlock.Interrupted, asyncio.CancelledError])
def test_an_error_ends_it_is_logged_and_is_raised_by_stop(election, either, caplog, error):
    def work(grant, stop):
        raise error("the cause")

    campaign = election.start(either(work))
    eventually(lambda: "the cause" in caplog.text)
    assert (election.leader(), campaign.is_leader) == (None, False)
    eventually(lambda: not campaign.is_running)
    with pytest.raises(error, match="the cause"):
        campaign.stop()
    campaign.stop()


def test_it_waits_out_an_outage_and_can_be_stopped_in_one(connect, proxy):
    election = connect(proxy.url).election("name", lease=STEADY)
    campaign = election.start()
    for _ in range(2):
        proxy.heal()
        eventually(lambda: campaign.is_leader)
        proxy.refuse()
        proxy.cut()
        eventually(lambda: not campaign.is_leader)
    campaign.stop(PATIENCE)


def test_an_outage_that_the_function_meets_ends_only_its_term(election, either):
    tokens = []

    def work(grant, stop):
        tokens.append(grant.token)
        if len(tokens) == 1:
            raise dlock.UnavailableError("as from a transaction")
        yield stop

    with election.start(either(work)):
        eventually(lambda: len(set(tokens)), 2)


def test_another_locks_loss_ends_only_the_term(election, either):
    lost, terms = dlock.LockLostError("it was broken", "other"), queue.SimpleQueue()
    errors = [ExceptionGroup("of a task group", [lost]), lost]

    def work(grant, stop):
        terms.put(grant.token)
        if errors:
            raise errors.pop()
        yield stop

    with election.start(either(work)) as campaign:
        assert len({terms.get(timeout=PATIENCE) for _ in range(3)}) == 3
        assert (campaign.state, campaign.error.exceptions) == ("leading", (lost,))


@pytest.mark.parametrize("error", [OSError("no database"), asyncio.CancelledError()], ids=repr)
def test_with_retry_a_fleet_leads_again_after_a_passing_error(connect, either, caplog, error):
    failed, working = set(), queue.SimpleQueue()

    def replica(number):
        def work(grant, stop):
            if number not in failed:
                failed.add(number)
                raise error
            working.put(number)
            yield stop

        return connect().election("name").start(either(work), retry=True)

    campaigns = [replica(number) for number in range(3)]
    leader = working.get(timeout=PATIENCE)
    eventually(lambda: [campaign.error for campaign in campaigns], [error] * 3)
    assert [c.state for c in campaigns] == [
        "leading" if number == leader else "following" for number in range(3)
    ]
    assert [record.exc_info[1] for record in caplog.records if record.exc_info] == [error] * 3
    for campaign in campaigns:
        campaign.stop()  # which raises nothing
        assert (campaign.state, campaign.error) == ("stopped", error)


def test_the_pause_doubles_up_to_its_limit_and_stop_ends_it(election, either, caplog, monkeypatch):
    monkeypatch.setattr(core, "LONGEST_PAUSE", 1.5)
    starts = []

    def work(grant, stop):
        starts.append(time.monotonic())
        raise KeyError
        yield

    def pauses():
        return [record.args[1] for record in caplog.records if "queues again" in record.msg]

    with election.start(either(work), retry=True):
        eventually(lambda: len(pauses()) >= 3)
        assert election.leader() is None or len(starts) > 3, "it resigns before it pauses"
    assert pauses()[:3] == [0.5, 1, 1.5]
    assert (starts[1] - starts[0] >= 0.5, starts[2] - starts[1] >= 1) == (True, True)


def test_a_hung_leader_loses_its_term_and_queues_again_once_it_returns(client, connect, either):
    answered, stops = threading.Event(), []

    def work(grant, stop):
        stops.append(stop)
        yield answered

    with client.election("name", max_hold=BRIEF).start(either(work)) as hung:
        eventually(lambda: stops)
        with connect().election("name").start() as rival:
            eventually(lambda: (hung.state, rival.state), ("following", "leading"))
            assert stops[0].is_set()
            assert client.info("name").waiters == []
            answered.set()
            eventually(lambda: len(client.info("name").waiters), 1)
            assert hung.error is None


@pytest.mark.parametrize("outage", ["refuse", "blackhole"])
def test_the_state_shows_an_outage_long_before_the_lease_ends(connect, election, proxy, outage):
    with election.start() as leader:
        eventually(lambda: leader.state, "leading")
        with connect(proxy.url).election("name").start() as follower:
            eventually(lambda: connect().info("name").waiters)
            assert follower.state == "following"
            getattr(proxy, outage)()
            eventually(lambda: follower.state, "disconnected")
            proxy.heal()
            eventually(lambda: follower.state, "following")


def test_the_state_of_one_that_has_never_reached_redis(connect, dead_url):
    with connect(dead_url).election("name").start() as campaign:
        eventually(lambda: campaign.state, "disconnected")
    assert (campaign.state, campaign.error) == ("stopped", None)


def test_the_state_and_error_of_one_that_has_failed(election, either):
    def work(grant, stop):
        raise KeyError
        yield

    campaign = election.start(either(work))
    eventually(lambda: campaign.state, "failed")
    with pytest.raises(KeyError) as raised:
        campaign.stop()
    assert (campaign.state, campaign.error) == ("failed", raised.value)


def test_closing_the_client_ends_it(client, election, either):
    ended = threading.Event()

    def work(grant, stop):
        yield stop
        ended.set()

    with election.start(either(work)) as campaign:
        eventually(lambda: campaign.is_leader)
        client.close()
        assert ended.wait(PATIENCE)
    with pytest.raises(dlock.ClientClosed):
        election.start()


@pytest.mark.threads
def test_its_own_function_may_stop_it(election):
    started = queue.SimpleQueue()
    started.put(campaign := election.start(lambda grant, stop: started.get().stop()))
    eventually(started.empty)
    eventually(lambda: election.leader() is None)
    campaign.stop(PATIENCE)


@pytest.mark.threads
def test_a_function_that_cannot_serve_is_refused_at_the_start(election):
    async def work(grant, stop): ...

    for bad in (work, "work", lambda grant: None):
        with pytest.raises(TypeError):
            election.start(bad)


@pytest.mark.threads
def test_a_forked_child_does_not_lead_and_stops_nothing(worker, election):
    parent = worker()
    parent("campaign = client.election('name').start()")
    eventually(lambda: parent("campaign.is_leader"))
    assert parent("fork(lambda: (campaign.is_leader, campaign.stop()))") == (False, None)
    assert parent("campaign.is_leader")
    parent.exit()
    assert election.leader() is None


SERVICE = """
import signal, sys, time, dlock
def work(grant, stop):
    print("leading", flush=True)
    stop.wait()
    print("stopped as leader:", grant.valid)
signal.signal(signal.SIGTERM, lambda *_: sys.exit(0))
with dlock.Client(sys.argv[1], namespace=sys.argv[2], lease=600).election("name").start(work):
    time.sleep(600)
"""


@pytest.mark.threads
def test_a_service_that_handles_sigterm_hands_over_at_once(url, namespace, election):
    argv = [sys.executable, "-c", SERVICE, url, namespace]
    with subprocess.Popen(argv, stdout=subprocess.PIPE, text=True) as service:
        try:
            assert service.stdout.readline() == "leading\n"
            service.send_signal(signal.SIGTERM)
            assert service.communicate(timeout=PATIENCE)[0] == "stopped as leader: True\n"
        finally:
            service.kill()
    assert election.leader() is None


def test_leader_waits_for_someone_to_lead(election, spawn):
    with takes(at_least=BRIEF):
        assert election.leader(BRIEF) is None
    waiting = spawn(election.leader, None)
    time.sleep(BRIEF)
    with election.lead() as grant:
        assert waiting.result() == dlock.Leader(value="blue", token=grant.token)


def test_leader_keeps_its_timeout_in_an_outage(connect, proxy, spawn):
    election = connect(proxy.url).election("name")
    waiting = spawn(election.leader, STEADY)
    eventually(proxy.scripts)
    proxy.blackhole()
    for call in (waiting, spawn(election.leader, BRIEF)):
        with pytest.raises(dlock.UnavailableError):
            call.result()


def test_leader_does_not_take_a_close_for_an_answer(client, election, spawn):
    waiting = spawn(election.leader, None)
    time.sleep(BRIEF)
    client.close()
    with pytest.raises(dlock.ClientClosed):
        waiting.result()


@pytest.mark.parametrize("retry", [False, True])
def test_an_outage_as_the_work_winds_up_is_raised_unless_it_retries(election, either, retry):
    error, began = dlock.UnavailableError("the last write failed"), threading.Event()

    def work(grant, stop):
        began.set()
        yield stop
        raise error

    campaign = election.start(either(work), retry=retry)
    assert began.wait(PATIENCE)
    with contextlib.nullcontext() if retry else pytest.raises(dlock.UnavailableError):
        campaign.stop()
    assert campaign.error.args == error.args


def test_an_outage_after_the_term_is_lost_is_an_error_too(client, election, either):
    error, began = dlock.UnavailableError("the last write failed"), threading.Event()

    def work(grant, stop):
        if not began.is_set():
            began.set()
            yield stop
            raise error

    with election.start(either(work)) as campaign:
        assert began.wait(PATIENCE)
        client.break_lock("name")
        eventually(lambda: campaign.error, error)
        eventually(lambda: campaign.state, "leading")


def test_it_is_stuck_from_the_loss_of_its_term_until_the_work_returns(client, election, either):
    began, go_on = threading.Event(), threading.Event()

    def work(grant, stop):
        began.set()
        yield go_on

    with election.start(either(work)) as campaign:
        assert began.wait(PATIENCE)
        assert not campaign.is_stuck
        client.break_lock("name")
        eventually(lambda: (campaign.state, campaign.is_stuck), ("following", True))
        go_on.set()
        eventually(lambda: (campaign.state, campaign.is_stuck), ("leading", False))
