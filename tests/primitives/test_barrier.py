"""The cyclic barrier."""

import asyncio
import threading
import time

import pytest

import dlock
from support.actors import FLAVORS
from support.tasks import CROWD, Saboteur, every_turn, survive, until
from support.waiting import BRIEF, PATIENCE, SLACK, STEADY, eventually, takes, throughout


@pytest.fixture
def barrier(client):
    return client.barrier("name", 3)


@pytest.fixture
def theirs(stage):
    """The same barrier, through a threaded client that meets no faults."""
    return stage.connect(flavor="threads").barrier("name", 3)


@pytest.fixture
def arrive(theirs, spawn):
    def arrive(barrier, **how):
        before, party = theirs.n_waiting, spawn(barrier.wait, **how)
        eventually(lambda: party.done() or theirs.n_waiting > before)
        assert not party.done(), f"returned {party.result()!r} without waiting"
        return party

    return arrive


def assert_broken(*parties):
    for party in parties:
        with pytest.raises(dlock.BrokenBarrierError):
            party.result()


def test_the_error_is_also_the_standard_librarys():
    for base in (dlock.DlockError, threading.BrokenBarrierError, asyncio.BrokenBarrierError):
        assert issubclass(dlock.BrokenBarrierError, base)


def test_indices_follow_arrival_in_every_cycle(barrier, theirs, arrive):
    for _ in range(3):
        parties = [arrive(barrier), arrive(theirs)]
        assert (barrier.parties, barrier.n_waiting, barrier.broken) == (3, 2, False)
        assert [barrier.wait(), *(party.result() for party in parties)] == [2, 0, 1]
        assert (barrier.n_waiting, barrier.broken) == (0, False)


def test_one_party_never_waits(client):
    runs = []
    barrier = client.barrier("name", 1, lambda: runs.append(1))
    assert ([barrier.wait(), barrier.wait(0)], runs) == ([0, 0], [1, 1])


def test_the_last_to_arrive_runs_its_action_before_any_passes(connect, arrive, spawn):
    ran, finish = [], threading.Event()
    early = connect().barrier("name", 3, lambda: ran.append("early"))
    last = connect(flavor="threads").barrier("name", 3, lambda: ran.append("last") or finish.wait())
    parties = [arrive(early), arrive(early), spawn(last.wait)]
    try:
        eventually(lambda: ran)
        throughout(0.1, lambda: not any(party.done() for party in parties))
    finally:
        finish.set()
    assert ([party.result() for party in parties], ran) == ([0, 1, 2], ["last"])


@pytest.mark.threads
def test_an_action_may_outlast_the_lease(connect, arrive):
    client = connect(lease=STEADY)
    barrier = client.barrier("name", 3, lambda: time.sleep(1.2 * STEADY))
    parties = [arrive(barrier), arrive(barrier)]
    assert [barrier.wait(), *(party.result() for party in parties)] == [2, 0, 1]


def test_an_action_that_raises_breaks_it(client, theirs, arrive):
    parties = [arrive(theirs), arrive(theirs)]
    with pytest.raises(ZeroDivisionError):
        client.barrier("name", 3, lambda: 1 / 0).wait()
    assert_broken(*parties)
    assert theirs.broken


@pytest.mark.parametrize("cause", ["abort", "timeout", "default timeout", "interrupt", "close"])
def test_it_breaks_for_all_until_it_is_reset(client, barrier, theirs, arrive, spawn, cause):
    parties, interrupt = [arrive(theirs)], dlock.Interrupt()
    if cause == "abort":
        barrier.abort()
    elif cause == "timeout":
        parties.append(spawn(client.barrier("name", 3, timeout=600).wait, 0.02))
    elif cause == "default timeout":
        parties.append(spawn(client.barrier("name", 3, timeout=0.02).wait))
    else:
        quitter = arrive(barrier, interrupt=interrupt)
        interrupt.set() if cause == "interrupt" else client.close()
        with pytest.raises((dlock.Interrupted, dlock.ClientClosed)):
            quitter.result()
    assert_broken(*parties)
    assert_broken(spawn(theirs.wait))
    assert (theirs.broken, theirs.n_waiting) == (True, 0)
    theirs.reset()
    parties = [arrive(theirs), arrive(theirs)]
    assert [theirs.wait(), *(party.result() for party in parties)] == [2, 0, 1]


def test_reset_fails_those_who_wait_and_leaves_it_whole(barrier, theirs, arrive):
    old = [arrive(barrier), arrive(barrier)]
    theirs.reset()
    assert_broken(*old)
    assert (barrier.broken, barrier.n_waiting) == (False, 0)
    new = [arrive(barrier), arrive(barrier)]
    assert [theirs.wait(), *(party.result() for party in new)] == [2, 0, 1]


@pytest.mark.threads
def test_it_mends_after_an_idle_lease(connect):
    barrier = connect(lease=BRIEF).barrier("name", 1)
    with takes(BRIEF - 0.01, 2 * BRIEF + SLACK):
        barrier.abort()
        eventually(lambda: barrier.broken, False)
    assert barrier.wait() == 0


def test_parties_may_change_only_while_nobody_waits(client, barrier, arrive):
    parties = [arrive(barrier), arrive(barrier)]
    for other in (1, 4):
        with pytest.raises(dlock.ConflictError):
            client.barrier("name", other).wait()
    assert [barrier.wait(), *(party.result() for party in parties)] == [2, 0, 1]
    assert client.barrier("name", 1).wait() == 0


@pytest.mark.parametrize("action", [False, True], ids=["plain", "with an action"])
def test_more_callers_than_parties_pass_in_whole_groups(connect, spawn, action):
    runs, tickets = [], iter(range(60))
    barrier = connect().barrier("name", 3, (lambda: runs.append(1)) if action else None)
    # Shared tickets, so that no caller is left with rounds that nobody else will join.
    jobs = [spawn(lambda: [barrier.wait() for _ in tickets]) for _ in range(7)]
    assert sorted(index for job in jobs for index in job.result()) == sorted([0, 1, 2] * 20)
    assert len(runs) == 20 * action


@pytest.mark.threads
def test_a_timeout_that_races_with_the_last_arrival_has_one_outcome(connect, spawn):
    def passed(barrier, timeout):
        try:
            return barrier.wait(timeout) in (0, 1)
        except dlock.BrokenBarrierError:
            return False

    here, there = connect(), connect()
    for n in range(25):
        first = spawn(passed, here.barrier(str(n), 2), 0.01)
        time.sleep(0.008 + n / 5000)
        assert passed(there.barrier(str(n), 2), PATIENCE) == first.result()


@pytest.mark.threads
def test_processes_stay_in_step(worker, tmp_path):
    (log := tmp_path / "log").touch()
    source = """
        def note(word):
            with log.open("a") as file:
                file.write(word)
        barrier = client.barrier("name", 2, lambda: note("|"))
        [note(str(n)) or barrier.wait() for n in range(10)]
    """
    jobs = [worker(flavor=flavor).start(source, log=log) for flavor in FLAVORS]
    indices = zip(*(job.result() for job in jobs), strict=True)
    assert [sorted(pair) for pair in indices] == [[0, 1]] * 10
    assert log.read_text() == "".join(f"{n}{n}|" for n in range(10))


@pytest.mark.threads
@pytest.mark.parametrize("completed", [False, True], ids=["one short", "the last arrives"])
def test_a_killed_party_breaks_it(worker, barrier, arrive, spawn, completed):
    doomed = worker()
    doomed.start("connect(lease=L).barrier('name', 3).wait()", L=STEADY)
    eventually(lambda: barrier.n_waiting, 1)
    parties = [arrive(barrier)]
    with takes(at_most=STEADY + SLACK):
        doomed.kill()
        assert barrier.parties >= barrier.n_waiting  # By now the server has seen it go.
        assert_broken(*parties, *([spawn(barrier.wait)] if completed else []))
    assert barrier.broken


@pytest.mark.threads
def test_a_party_killed_in_its_action_breaks_it(worker, barrier, arrive, tmp_path):
    parties, doomed, began = [arrive(barrier), arrive(barrier)], worker(), tmp_path / "began"
    source = "connect(lease=L).barrier('name', 3, lambda: began.touch() or time.sleep(60)).wait()"
    doomed.start(source, L=STEADY, began=began)
    eventually(began.exists)
    with takes(at_most=STEADY + SLACK):
        doomed.kill()
        assert_broken(*parties)


def test_a_frozen_party_breaks_it_and_does_not_join_the_next_cycle(worker, theirs, arrive):
    frozen = worker()
    late = frozen.start("connect(lease=L).barrier('name', 3).wait()", L=STEADY)
    eventually(lambda: theirs.n_waiting, 1)
    party = arrive(theirs)
    frozen.pause()
    assert_broken(party)
    theirs.reset()
    fresh = [arrive(theirs), arrive(theirs)]
    frozen.resume()
    assert_broken(late)
    assert [theirs.wait(), *(party.result() for party in fresh)] == [2, 0, 1]


@pytest.mark.parametrize("fault", ["dropped reply", "late copy"])
@pytest.mark.parametrize("action", [False, True], ids=["plain", "with an action"])
def test_a_resent_last_arrival_counts_once(connect, proxy, theirs, arrive, fault, action):
    runs = []
    barrier = connect(proxy.url).barrier("name", 3, (lambda: runs.append(1)) if action else None)
    parties = [arrive(barrier), arrive(theirs)]
    trap = proxy.hold_request(cut=True) if fault == "late copy" else proxy.drop_reply()
    assert [barrier.wait(), *(party.result() for party in parties)] == [2, 0, 1]
    trap.wait()
    parties = [arrive(theirs), arrive(theirs)]
    if fault == "late copy":
        trap.deliver()
    assert (theirs.n_waiting, theirs.broken, len(runs)) == (2, False, action)


@pytest.mark.parametrize("method", ["abort", "reset"])
def test_a_late_copy_does_not_break_the_next_cycle(connect, proxy, theirs, arrive, method):
    trap = proxy.hold_request(cut=True)
    getattr(connect(proxy.url).barrier("name", 3), method)()
    theirs.reset()
    arrive(theirs)
    trap.deliver()
    assert (theirs.n_waiting, theirs.broken) == (1, False)


@pytest.mark.parametrize("then", ["abort", "reset"])
def test_a_party_that_hears_late_gets_its_own_cycles_outcome(connect, proxy, theirs, arrive, then):
    barrier = connect(proxy.url).barrier("name", 3)
    parties = [arrive(theirs), arrive(barrier)]
    proxy.blackhole("subscriber")
    assert theirs.wait() == 2
    getattr(theirs, then)()
    proxy.cut()
    proxy.heal()
    assert [party.result() for party in parties] == [0, 1]


async def test_an_async_action_and_async_with(aclient):
    log = []

    async def action():
        await asyncio.sleep(0.01)
        log.append("action")

    async def party():
        async with aclient.barrier("name", 2, action) as index:
            log.append(index)

    await asyncio.gather(party(), party())
    assert log in (["action", 0, 1], ["action", 1, 0])


@pytest.mark.parametrize("ending", ["trip", "abort", "reset"])
async def test_a_crowd(aclient, ending):
    barrier = aclient.barrier("name", CROWD + 1)
    parties = [asyncio.create_task(barrier.wait()) for _ in range(CROWD)]
    await until(lambda: barrier.n_waiting, CROWD)
    last = await (barrier.wait if ending == "trip" else getattr(barrier, ending))()
    # The next cycle must not mix with what is left of this one.
    newcomer = asyncio.create_task(barrier.wait())
    outcomes = await asyncio.gather(*parties, return_exceptions=True)
    if ending == "trip":
        assert sorted([*outcomes, last]) == list(range(CROWD + 1))
    else:
        assert {type(outcome) for outcome in outcomes} == {dlock.BrokenBarrierError}
    if ending != "abort":
        await until(lambda: barrier.n_waiting, 1)
        await barrier.abort()
    with pytest.raises(dlock.BrokenBarrierError):
        await newcomer


@pytest.mark.parametrize("times", [1, 2], ids=["once", "twice"])
@pytest.mark.parametrize("place", ["first", "last", "last with an action"])
async def test_cancellation_at_every_turn(stage, aclient, place, times):
    other = stage.connect(flavor="asyncio").raw
    action = (lambda: asyncio.sleep(0)) if "action" in place else None

    async def attempt(name, nth, lag):
        mine, theirs = aclient.barrier(name, 2, action), other.barrier(name, 2)

        async def partner():
            while place == "first" and not victim.over and not await theirs.n_waiting:
                pass
            try:
                return await theirs.wait()
            except dlock.BrokenBarrierError:
                return "broken"

        async def arrive():
            await mine.wait()

        async def remains():
            info = await other.lock(name).info()
            return info.holders, info.waiters

        victim = Saboteur(arrive(), nth, lag, times)
        task = asyncio.create_task(partner())
        if place != "first":
            await until(lambda: theirs.n_waiting, 1)
        if await survive(victim) and not (await asyncio.wait([task], timeout=0.05))[0]:
            await theirs.abort()  # Cancelled before it arrived, it owed its partner nothing.
        await until(task.done)
        assert victim.cancelled or await task in (0, 1)
        await until(remains, ([], []))
        return victim.reached

    await every_turn(attempt)


async def test_a_cancelled_party_breaks_it(aclient):
    barrier = aclient.barrier("name", 3)
    quitter, party = (asyncio.create_task(barrier.wait()) for _ in range(2))
    await until(lambda: barrier.n_waiting, 2)
    quitter.cancel()
    with pytest.raises(dlock.BrokenBarrierError):
        await party
    await asyncio.wait([quitter])
    assert (quitter.cancelled(), await barrier.broken) == (True, True)


def test_it_breaks_though_the_party_that_dies_is_the_only_one_there(client, worker):
    barrier, party = client.barrier("name", 2), worker()
    party.start("connect(lease=L).barrier('name', 2).wait()", L=STEADY)
    eventually(lambda: barrier.n_waiting, 1)
    party.kill()
    eventually(lambda: barrier.broken)
