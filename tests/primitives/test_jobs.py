"""The job queue. lua/test_scheduler.py has the order in which jobs start."""

import asyncio
import contextlib
import itertools
import pickle
import time

import pytest

import dlock
from dlock._session.release import Release
from session.test_cost import settled
from support.proxy import is_script
from support.waiting import BRIEF, LONG, PATIENCE, STEADY, eventually, throughout


@pytest.fixture
def jobs(client):
    return client.jobs("name", None)


def run_one(jobs, timeout=None):
    with jobs.take(timeout) as job:
        return job.payload, job.attempt


def drain(jobs):
    done = []
    with contextlib.suppress(dlock.AcquireTimeout):
        while True:
            done.append(run_one(jobs, 0)[0])
    return done


def idle_workers(jobs):
    return len(jobs.info().waiters)


@pytest.mark.parametrize("where", ["server", "memory"])
def test_the_users_data_comes_back_unchanged(connect, url, namespace, spawn, where):
    jobs = connect(url if where == "server" else f"memory://{namespace}").jobs("{a}\n", 1)
    payloads = b"", "", b"\n\n\xff\x00 hold ", "\ud800 é\r\n", pickle.dumps(1), bytes(2**20)
    for payload, text in zip(payloads, itertools.cycle(["state", '"\\ %41:\n🔒', "\ud800"])):
        assert jobs.submit(payload, key=text, id=text) == text
        assert list(jobs.stats().keys) == [text]
        with jobs.take(0) as job:
            assert (job.payload, job.key, job.id, job.attempt) == (payload, text, text, 1)
            assert [party.key for party in jobs.info().holders] == [text]
    worker = spawn(run_one, jobs)
    eventually(lambda: idle_workers(jobs), 1)
    jobs.submit(b"\n\nlate")
    assert worker.result() == (b"\n\nlate", 1)


def test_bad_values_are_refused_before_anything_is_written(client, jobs):
    wrong = {
        TypeError: [{"payload": {}}, {"payload": None}, {"key": 7}, {"id": 7}, {"priority": "1"}],
        ValueError: [{"payload": "é" * 2**20}, {"key": "k" * 1025}, {"id": ""}, {"priority": 10}],
    }
    for error, cases in wrong.items():
        for case in cases:
            with pytest.raises(error, match=next(iter(case))):
                jobs.submit(**{"payload": b""} | case)
    for case in [{"permits": -1}, {"rate": (0, 1)}, {"rate": (1, 0)}, {"weight": 2}, {}]:
        with pytest.raises(ValueError, match=next(iter(case), "limit")):
            jobs.configure(**case)
    with pytest.raises(ValueError, match="one key"):
        jobs.configure(key="a", per_key=1)
    with pytest.raises(TypeError, match="rate"):
        client.jobs("name", 1, rate=5)
    assert client.infos() == []


def test_an_id_is_not_added_again_while_it_waits_or_runs(jobs):
    jobs.submit("first", id="a")
    jobs.submit("second", id="a")
    with jobs.take() as job:
        jobs.submit("third", id="a")
        assert (job.payload, jobs.cancel("a"), jobs.queue_length()) == ("first", False, 0)
    jobs.submit("fourth", id="a")
    assert drain(jobs) == ["fourth"]


def test_a_flood_fills_only_its_own_line(client):
    jobs = client.jobs("name", 1, max_queue=1)
    jobs.submit("a", key="big")
    with pytest.raises(dlock.QueueFull):
        jobs.submit("b", key="big")
    jobs.submit("c", key="small")
    assert drain(jobs) == ["a", "c"]


def test_an_exception_finishes_the_job(jobs):
    jobs.submit("a")
    with pytest.raises(ZeroDivisionError), jobs.take():
        _ = 1 / 0
    assert (drain(jobs), jobs.stats().keys) == ([], {})


@pytest.mark.parametrize("how", ["break", "close"])
def test_a_job_whose_grant_is_lost_goes_back_to_the_front(connect, jobs, how):
    for payload in "ab":
        jobs.submit(payload)
    other = connect()
    with pytest.raises(dlock.LockLostError), other.jobs("name", None).take():
        other.break_lock("name") if how == "break" else other.close()
    assert [run_one(jobs), run_one(jobs)] == [("a", 2), ("b", 1)]


@pytest.mark.threads
def test_a_killed_workers_job_goes_to_one_that_waits(jobs, worker, spawn):
    jobs.submit("a")
    doomed = worker()
    doomed(f"take = client.jobs('name', None, lease={STEADY}).take(); take.__enter__().id")
    heir = spawn(run_one, jobs)
    eventually(lambda: idle_workers(jobs), 1)
    doomed.kill()
    assert heir.result() == ("a", 2)


@pytest.mark.threads
def test_killed_idle_workers_are_passed_over(jobs, worker, spawn):
    doomed = worker()
    doomed("for _ in range(5): spawn(client.jobs('name', None).take().__enter__)")
    eventually(lambda: idle_workers(jobs), 5)
    live = spawn(run_one, jobs)
    eventually(lambda: idle_workers(jobs), 6)
    doomed.kill()
    jobs.queue_length()  # by the reply, the server has seen it go
    jobs.submit("a")
    assert live.result() == ("a", 1)


async def test_a_cancellation_at_any_point_loses_no_job(aclient):
    jobs, done = aclient.jobs("name", 1), []

    async def work():
        async with jobs.take() as job:
            await asyncio.sleep(0)
            done.append(job.payload)

    for turns in itertools.count():
        await jobs.submit(str(turns))
        task = asyncio.create_task(work())
        for _ in range(turns):
            await asyncio.sleep(0.0001 if turns > 20 else 0)
        ended = not task.cancel()
        await asyncio.gather(task, return_exceptions=True)
        if str(turns) not in done:
            await work()
        assert done == [str(n) for n in range(turns + 1)]
        if ended:
            break


@pytest.mark.parametrize("fault", ["dropped reply", "late copy"])
def test_a_resent_request_has_one_effect(connect, proxy, jobs, fault):
    flaky, traps = connect(proxy.url).jobs("name", None), []
    flaky.cancel(flaky.submit("loads the scripts"))

    def fail_next():
        late = fault == "late copy"
        traps.append(proxy.hold_request(is_script, cut=True) if late else proxy.drop_reply())

    fail_next()
    flaky.submit("a")
    fail_next()
    with flaky.take(5) as job:
        assert (job.payload, job.attempt) == ("a", 1)
        fail_next()
    id = jobs.submit("b")
    fail_next()
    assert flaky.cancel(id)
    fail_next()
    flaky.configure(permits=0)
    jobs.reset()
    jobs.submit("c", id=id)
    for trap in traps if fault == "late copy" else ():
        trap.deliver()
    assert drain(jobs) == ["c"]


def test_a_job_is_claimed_once_with_its_permit(connect):
    losses = []
    giver = connect().jobs("name", 1, rate=(1, LONG), on_lost=losses.append)
    taker = connect().jobs("name", 1, rate=(1, LONG))
    giver.submit("a", key="k")
    with contextlib.ExitStack() as later:
        with giver.take() as job:
            claimed = later.enter_context(taker.claim(job.id, job.grant.token))
            with pytest.raises(dlock.LockLostError), taker.claim(job.id, job.grant.token):
                pass
            assert job.grant.lost.wait()
        assert (claimed.payload, claimed.key, claimed.attempt) == ("a", "k", 1)
        assert claimed.grant.token > job.grant.token
        assert taker.stats().running == 1
    assert (taker.stats().keys, losses) == ({}, [])


def test_a_name_with_jobs_or_stored_limits_does_not_expire(connect, server, namespace):
    jobs, key = connect(lease=BRIEF).jobs("name", 1), f"{namespace}:{{name}}"
    id = jobs.submit("a", key="k")
    assert server.redis.ttl(key) == -1
    jobs.configure(key="other", weight=2)
    jobs.cancel(id)
    assert server.redis.ttl(key) == -1
    jobs.reset()
    assert 0 < server.redis.pttl(key) < 4000


def test_idle_keys_leave_nothing(jobs, server, namespace):
    def fields():
        return server.redis.hlen(f"{namespace}:{{name}}")

    jobs.submit("keeps the name in use", key="paused")
    jobs.configure(key="paused", permits=0)
    before = fields()
    for n in range(30):
        jobs.submit("a", key=str(n % 7), priority=n % 3)
    assert (len(drain(jobs)), fields()) == (30, before)


def test_a_full_redis_refuses_jobs_and_lets_them_be_finished(connect, start_server):
    server = start_server()
    jobs = connect(server.url).jobs("name", 1)
    for payload in "ab":
        jobs.submit(payload)
    server.redis.config_set("maxmemory", 1)
    with pytest.raises(dlock.UnavailableError, match="maxmemory"):
        jobs.submit("c")
    assert drain(jobs) == ["a", "b"]


@pytest.mark.threads
def test_changing_the_limit_of_many_keys_takes_effect_at_once(jobs):
    names = [str(n) for n in range(130)]
    jobs.configure(per_key=0)
    for name in names:
        jobs.submit(name, key=name)
        jobs.configure(key=f"idle {name}", weight=2)
    stats = jobs.stats()
    assert (len(stats.keys), len(stats.stored_keys), drain(jobs)) == (130, 130, [])
    jobs.configure(per_key=1)
    jobs.configure(per_key=0)
    assert drain(jobs) == []
    jobs.reset()
    assert (sorted(drain(jobs), key=int), jobs.stats().stored_keys) == (names, {})


def test_no_stretch_sees_more_starts_than_the_rate(client, spawn):
    jobs = client.jobs("name", None, rate=(3, 0.3))

    def start():
        with jobs.take() as job:
            return job.grant.token  # Redis's clock, in microseconds

    workers = [spawn(start) for _ in range(9)]
    for _ in workers:
        jobs.submit("")
        time.sleep(0.02)
    starts = sorted(worker.result() for worker in workers)
    assert min(late - early for early, late in zip(starts, starts[3:], strict=False)) >= 299_000


def test_idle_workers_do_not_poll(connect, proxy, spawn):
    jobs = connect(proxy.url).jobs("name", 1, rate=(1, LONG))
    jobs.submit("a")
    jobs.submit("b")
    run_one(jobs)
    worker = spawn(run_one, jobs)
    eventually(lambda: idle_workers(jobs), 1)
    calls = settled(proxy)
    throughout(0.3, lambda: proxy.scripts() == calls)
    jobs.configure(rate=(1, 0.1))
    assert worker.result() == ("b", 1)


def test_a_name_is_one_kind_while_it_is_in_use(client, jobs):
    client.gate("name", None).configure(permits=0)
    jobs.submit("a")
    assert jobs.stats().stored == {"permits": 0}
    for other in (client.lock("name"), client.gate("name", 1)):
        with pytest.raises(dlock.ConflictError, match="jobs"):
            other.acquire(blocking=False)
    with client.lock("lock"), pytest.raises(dlock.ConflictError, match="lock"):
        client.jobs("lock", 1).submit("a")
    assert [(it.kind, it.state) for it in client.infos()] == [
        ("jobs", {"running": 0, "waiting": 1, "permits": 0})
    ]


def test_a_job_is_not_finished_by_a_worker_that_has_given_up_on_its_lease(connect, proxy, jobs):
    jobs.submit("a")

    def work():
        with connect(proxy.url, lease=STEADY).jobs("name", None).take() as job:
            proxy.stall()  # its renewals still arrive, so Redis keeps the hold
            assert job.grant.lost.wait()
            proxy.heal()

    with pytest.raises(dlock.LockLostError):
        work()
    assert run_one(jobs) == ("a", 2)


@pytest.mark.threads
def test_a_claim_that_comes_as_the_workers_block_ends_is_no_loss(connect, monkeypatch):
    jobs, other = connect().jobs("jobs", 2), connect().jobs("jobs", 2)
    jobs.submit("payload")
    begin = Release.begin

    def claim_and_begin(release):
        monkeypatch.undo()
        with other.claim(job.id, job.grant.token):
            assert job.grant.lost.wait(PATIENCE)
        return begin(release)

    with jobs.take() as job:
        monkeypatch.setattr(Release, "begin", claim_and_begin)
    assert job.grant.lost.is_set()
    assert (jobs.stats().waiting, jobs.stats().running) == (0, 0)
