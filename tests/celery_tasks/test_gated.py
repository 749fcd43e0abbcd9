"""`dlock.celery.Gated`, on real workers and a real broker. See `hosts/app/gated.py`."""

import types

import celery
import pytest
from celery.exceptions import TaskRevokedError, TimeLimitExceeded, WorkerLostError

import dlock
from dlock.celery import Gated
from hosts.app import gated
from hosts.test_hosts import PATH, WHOLE_RUN
from support.processes import Service
from support.waiting import STEADY, eventually, throughout


@pytest.fixture
def site(start_server, keep, tmp_path, monkeypatch):
    url = start_server().url
    monkeypatch.setenv("GATED_URL", url)
    app, jobs, notes = gated.build(url)

    def start(pool="prefork"):
        options = f"--pool {pool} --concurrency 3 --without-mingle --without-gossip"
        return keep(Service(tmp_path, *f"-m celery -A gated worker {options}".split(), path=PATH))

    def started():
        return [line.decode() for line in notes.lrange("started", 0, -1)]

    def is_idle():
        return not jobs.stats().keys

    yield types.SimpleNamespace(**locals(), **{name: app.tasks[name] for name in app.tasks})
    # Or a result that is collected later would try for ever to unsubscribe.
    app.backend.result_consumer.stop()
    app.backend.remove_pending_result = lambda result: None
    app.close()


def get(result):
    eventually(result.ready, within=WHOLE_RUN)
    return result.get()


@pytest.mark.parametrize("pool", ["prefork", "threads", "gevent"])
def test_a_small_tenant_passes_a_flood_that_stays_out_of_the_broker(site, pool):
    flood = [site.work.delay(n, "big", until="go") for n in range(20)]
    assert (site.jobs.queue_length(), site.notes.llen("celery")) == (20, 0)
    worker = site.start(pool)
    eventually(site.started, ["big 0"], within=WHOLE_RUN)
    assert [result.state for result in flood[:2]] == ["STARTED", "PENDING"]
    assert get(site.work.delay(41, tenant="small")) == 42
    urgent = site.work.apply_async([99, "big"], job_priority=9)
    site.notes.rpush("go", *range(20))
    assert [get(result) for result in [*flood, urgent]] == [*range(1, 21), 100]
    assert site.started() == ["big 0", "small 41", "big 99", *(f"big {n}" for n in range(1, 20))]
    eventually(site.is_idle)
    worker.stop()
    assert "Traceback" not in worker.log()
    assert "dlock" not in worker.log().partition("[queues]")[2]


def test_what_celery_offers_works_as_usual_and_never_passes_the_gate(site):
    site.jobs.configure(permits=0)
    worker, work = site.start(), site.work
    results = [
        work.apply_async([1], countdown=0.1),
        site.app.send_task("work", [2]),
        celery.chain(work.s(3), work.s(tenant="b"), app=site.app).delay(),
        celery.chord([work.s(4), work.s(5, "b")], app=site.app)(site.total.s()),
        site.flaky.delay(0, "c"),
        site.flaky.delay(0.1, "d"),
        site.rejecting.delay(),
    ]
    revoked, expired = work.delay(-1), work.apply_async([-2], expires=0.01)
    eventually(site.jobs.queue_length, 10, within=WHOLE_RUN)
    site.app.control.revoke(revoked.id, reply=True, limit=1, timeout=WHOLE_RUN)
    assert site.started() == []
    site.jobs.reset()
    assert [get(result) for result in results] == [2, 3, 5, 11, [2, "c"], [2, "d"], 2]
    for result in (revoked, expired):
        with pytest.raises(TaskRevokedError):
            get(result)
    eventually(site.is_idle)
    assert len(site.started()) == 6
    assert "Traceback" not in worker.log()


def test_a_task_whose_process_dies_runs_again_and_fails_after_the_third_death(site):
    site.jobs.configure(permits=3)
    site.start()
    once, always, slow = site.dying.delay(1, "a"), site.dying.delay(9, "b"), site.slow.delay()
    assert get(once) == 2
    with pytest.raises(WorkerLostError, match="3 times"):
        get(always)
    with pytest.raises(TimeLimitExceeded):
        get(slow)
    eventually(site.is_idle)
    assert site.notes.mget("runs:b", "runs:slow") == [b"3", b"1"]


def test_a_killed_worker_loses_neither_what_it_ran_nor_what_it_had_sent(site):
    first = site.start("threads")
    running = site.work.delay(1, "a", until="go")
    sent = site.work.apply_async([2, "b"], queue="elsewhere")
    eventually(lambda: site.started() and site.notes.llen("elsewhere"), within=WHOLE_RUN)
    first.close()
    site.app.amqp.queues.select_add("elsewhere")
    site.start("threads --queues celery,elsewhere")
    site.notes.rpush("go", 1)
    assert (get(running), get(sent)) == (2, 3)
    eventually(site.is_idle)
    assert sorted(site.started()) == ["a 1", "a 1", "b 2"]


def test_the_time_in_the_broker_does_not_count_towards_max_hold(site, monkeypatch):
    monkeypatch.setenv("GATED_MAX_HOLD", str(STEADY))
    worker = site.start("threads")
    site.work.apply_async([1], queue="elsewhere")
    eventually(lambda: site.notes.llen("elsewhere"), within=WHOLE_RUN)
    throughout(1.5 * STEADY, lambda: site.notes.llen("elsewhere") == 1)
    assert "max_hold" not in worker.log()


def test_accepted_work_outlasts_a_full_line_and_a_refused_message_frees_its_permit(site):
    site.jobs.configure(key="full", permits=0)
    for _ in range(30):
        site.jobs.submit("not a task", key="full")
    with pytest.raises(dlock.QueueFull):
        site.work.delay(tenant="full")
    site.work.apply_async([1], serializer="pickle", ignore_result=True)
    result = celery.chain(site.work.s(2), site.work.s(tenant="full"), app=site.app).delay()
    site.start("threads")
    assert get(result.parent) == 3
    site.jobs.reset()
    assert (get(result), site.started()) == (4, ["a 2", "full 3"])


def test_mistakes_are_refused(site):
    def task(tenant):
        pass

    def define(**options):
        return site.app.task(base=Gated, lazy=False, shared=False, **options)(task)

    with pytest.raises(TypeError, match="needs jobs="):
        define(name="a")
    with pytest.raises(TypeError, match="needs jobs="):
        define(name="b", jobs=dlock.asyncio.Client().jobs("a", 1))
    with pytest.raises(ValueError, match="no such argument"):
        define(name="c", jobs=site.jobs, job_key="{user.id}")
    with pytest.raises(ValueError, match="braces"):
        define(name="d", jobs=site.jobs, job_key="tenant")
    with pytest.raises(TypeError, match="must be a str"):
        define(name="e", jobs=site.jobs, job_key=len)
    result = site.work.apply_async(job_key="given")
    assert (list(site.jobs.stats().keys), site.jobs.cancel(result.id)) == (["given"], True)
    with pytest.raises(ValueError, match="priority"):
        site.work.apply_async(job_priority=10)
    with pytest.raises(ValueError, match="at most"):
        site.work.delay("x" * 2**20)
    assert site.is_idle()
