"""One job queue, whose jobs are submitted and run by old and new processes."""

import contextlib

import pytest

import dlock
from released.test_stored import NAME, TEXT, assert_same
from support.waiting import BRIEF, LONG, PATIENCE, eventually

pytestmark = pytest.mark.since("f843618")

PAYLOADS = [b"", "", TEXT, b"\xff\x00\n is not text", "lone \ud800", bytes(range(256)) * 4096]


def run_next(jobs, timeout=0):
    with jobs.take(timeout) as job:
        return job.id, job.key, job.payload, job.attempt


def test_stored_jobs_outlive_their_client_and_come_back_whole(one, other):
    submitted = []
    for payload, given in zip(PAYLOADS, [None, TEXT, None, NAME, None, None], strict=True):
        id = one.jobs(NAME, 1).submit(payload, key=TEXT, id=given)
        submitted.append((id, TEXT, payload, 1))
    one.close()
    jobs = other.jobs(NAME, 1)
    assert [run_next(jobs) for _ in PAYLOADS] == submitted
    assert (jobs.queue_length(), jobs.stats().keys) == (0, {})


def test_keys_take_turns_by_weight_and_priority(one, other):
    queues = [client.jobs(NAME, 1) for client in (one, other)]
    queues[0].configure(key="a", weight=2)
    for n, (key, priority) in enumerate([*[("a", 0)] * 5, ("b", 0), ("b", 9), ("c", 0)]):
        queues[n % 2].submit(f"{key}{priority or ''}", key=key, priority=priority)
    served = [run_next(queues[n % 2])[2] for n in range(8)]
    assert served == ["a", "a", "b9", "c", "a", "a", "b", "a"]


def test_the_others_jobs_keep_their_ids_fill_the_line_and_can_be_cancelled(one, other):
    first, second = (client.jobs(NAME, 1, max_queue=2) for client in (one, other))
    first.submit("kept", id=TEXT)
    cancelled = first.submit("cancelled")
    assert second.submit("ignored", id=TEXT) == TEXT
    with pytest.raises(dlock.QueueFull):
        second.submit("one too many")
    assert (second.cancel(cancelled), first.cancel(cancelled)) == (True, False)
    assert (run_next(first), first.queue_length()) == ((TEXT, "", "kept", 1), 0)


@pytest.mark.parametrize(
    "limit",
    [{"permits": 1}, {"per_key": 1}, {"key": TEXT, "permits": 1}, {"rate": (1, LONG)}],
    ids=["permits", "per_key", "key", "rate"],
)
def test_the_others_stored_limit_holds_until_it_is_reset(limit, one, other, spawn):
    first, second = (client.jobs(NAME, 5) for client in (one, other))
    first.configure(**limit)
    ids = [first.submit("text", key=TEXT) for _ in range(2)]
    with first.take(0):
        worker = spawn(run_next, second, PATIENCE)
        eventually(lambda: len(first.info().waiters), 1)
        assert (first.queue_length(), worker.done()) == (1, False)
        second.reset()
        assert worker.result()[0] == ids[1]


def test_an_idle_worker_is_woken_by_the_others_submit(one, other, spawn):
    worker = spawn(run_next, one.jobs(NAME, 1), PATIENCE)
    jobs = other.jobs(NAME, 1)
    eventually(lambda: len(jobs.info().waiters), 1)
    id = jobs.submit(PAYLOADS[3], key=TEXT)
    assert worker.result() == (id, TEXT, PAYLOADS[3], 1)


def test_the_others_job_is_claimed_once_with_its_permit(one, other):
    first, second = (client.jobs(NAME, 1) for client in (one, other))
    first.submit(PAYLOADS[3], key=TEXT, id=TEXT)
    with first.take(0) as taken:
        token = taken.grant.token
        with second.claim(TEXT, token) as job:
            assert (job.key, job.payload, job.attempt) == (TEXT, PAYLOADS[3], 1)
            assert job.grant.token > token
            eventually(taken.grant.lost.is_set)
            assert first.stats().running == 1
            with pytest.raises(dlock.LockLostError), first.claim(TEXT, token):
                pass
    assert first.stats().keys == {}


@pytest.mark.parametrize("end", ["break", "close"])
def test_an_unfinished_job_goes_back_to_the_front_for_the_other(end, one, other):
    first, second = (client.jobs(NAME, 1) for client in (one, other))
    id = first.submit("first")
    first.submit("second")
    first.take(0).__enter__()
    if end == "break":
        assert other.break_lock(NAME)
    else:
        one.close()
    assert run_next(second) == (id, "", "first", 2)


@pytest.mark.threads
def test_the_job_of_a_killed_new_worker_goes_to_an_old_one(old, worker):
    jobs, doomed = old.jobs(NAME, 1), worker()
    id = jobs.submit("text")
    doomed("block = client.jobs(name, 1, lease=lease).take()", name=NAME, lease=BRIEF)
    attempt = doomed("block.__enter__().attempt")
    doomed.kill()
    assert run_next(jobs, PATIENCE) == (id, "", "text", attempt + 1)


def test_mixed_workers_run_each_job_once_within_the_limits(old, client, spawn):
    queues, ran, running = [each.jobs(NAME, 3, per_key=1) for each in (old, client)], [], set()

    def work(jobs):
        with contextlib.suppress(dlock.ClientClosed):
            while True:
                with jobs.take() as job:
                    key = job.key
                    assert key not in running
                    running.add(key)
                    assert len(running) <= 3
                    outcome = int(job.payload), job.attempt
                    running.remove(key)
                ran.append(outcome)

    workers = [spawn(work, jobs) for jobs in queues * 2]
    eventually(lambda: len(queues[0].info().waiters), 4)
    for n in range(60):
        queues[n % 2].submit(str(n), key=str(n % 5))
    eventually(lambda: len(ran) >= 60 or any(worker.done() for worker in workers))
    old.close()
    client.close()
    for worker in workers:
        worker.result()
    assert sorted(ran) == [(n, 1) for n in range(60)]


def test_both_report_the_same(one, old, client, spawn):
    jobs = one.jobs(NAME, 1)
    jobs.configure(per_key=None, rate=(9, LONG))
    jobs.configure(key=TEXT, weight=3, permits=1)
    for key, priority in (TEXT, 4), (TEXT, 0), ("", 9):
        jobs.submit("text", key=key, priority=priority)
    jobs.take(0).__enter__()
    spawn(run_next, jobs, None)
    eventually(lambda: len(jobs.info().waiters), 1)
    assert_same(*(each.info(NAME) for each in (old, client, old)))
    stats = [each.jobs(NAME, 1).stats() for each in (old, client, old)]
    assert (stats[0].running, stats[0].waiting) == (1, 2)
    assert_same(*stats)
