"""Large payloads on a slow link delay no renewal, and are not taken for silence."""

import os

import pytest

import dlock
from support.topologies import Replicated
from support.waiting import SLACK, STEADY, eventually, takes

MIB = 2**20


def is_fetch(command):
    return command[0] == b"EVAL" and b"' hold' or ' gone'" in command[1]


def take(jobs):
    with jobs.take() as job:
        assert job.grant.valid
        return job.payload, job.attempt


def test_uploads_delay_no_renewal(connect, proxy, spawn):
    client = connect(proxy.url, lease=STEADY)
    jobs = client.jobs("jobs", 20)
    with client.lock("unrelated") as grant:
        proxy.throttle(10)
        ids = [one.result() for one in [spawn(jobs.submit, bytes(MIB)) for _ in range(12)]]
        assert grant.valid
    assert jobs.stats().waiting == len(set(ids)) == 12
    assert sum(len(command[-1]) == MIB for command in proxy.requests) == 12


def test_downloads_delay_no_renewal(connect, proxy, spawn):
    payloads, client = {os.urandom(MIB) for _ in range(12)}, connect(proxy.url, lease=STEADY)
    for payload in payloads:
        connect().jobs("jobs", 20).submit(payload)
    with client.lock("unrelated") as grant:
        proxy.throttle(20)
        taken = [one.result() for one in [spawn(take, client.jobs("jobs", 20)) for _ in range(12)]]
        assert grant.valid
    assert set(taken) == {(payload, 1) for payload in payloads}


def test_a_transactions_long_reply_delays_no_renewal(connect, proxy, server, namespace):
    server.redis.set(key := f"{namespace}-value", bytes(MIB), ex=60)
    with connect(proxy.url, lease=STEADY).lock("name") as grant:
        proxy.throttle(3)
        with grant.transaction() as tx:
            tx.get(key)
        assert grant.valid
    assert tx.results == [bytes(MIB)]


def test_a_slow_upload_is_not_silence(connect, proxy):
    proxy.throttle(1.6)
    connect(proxy.url, lease=STEADY).jobs("jobs", 20).submit(bytes(MIB))
    assert connect().jobs("jobs", 20).stats().waiting == 1


@pytest.mark.aio
def test_an_upload_that_waits_behind_others_for_longer_than_a_receipt_lasts(connect, proxy, spawn):
    jobs = connect(proxy.url, lease=STEADY).jobs("jobs", 20)
    jobs.submit("loads the script")
    proxy.throttle(1.6)
    for submit in [spawn(jobs.submit, bytes(20_000)) for _ in range(45)]:
        submit.result()
    assert connect().jobs("jobs", 20).stats().waiting == 46


def test_replicas_confirm_a_submit_on_its_own_connection(connect, keep, tmp_path):
    group = keep(Replicated(tmp_path, 1))
    jobs = connect(group.url, replicas=1, lease=STEADY).jobs("jobs", 20)
    jobs.submit(bytes(MIB))
    group.nodes[1].pause()
    with pytest.raises(dlock.UnavailableError, match="0 of the 1 replicas"):
        jobs.submit("unconfirmed")


def test_a_dead_connection_is_noticed_before_an_upload(connect, proxy):
    jobs = connect(proxy.url).jobs("jobs", 20)
    jobs.submit("opens the connection")
    proxy.forget()
    with takes(at_most=2 + SLACK):
        jobs.submit(bytes(MIB))
    assert connect().jobs("jobs", 20).stats().waiting == 2


@pytest.mark.parametrize("size", [0, 1024, 1025])
@pytest.mark.parametrize("unit", ["x", b"\n"], ids=["text", "bytes"])
def test_only_a_large_payload_costs_a_worker_a_second_connection(connect, proxy, size, unit):
    connect().jobs("jobs", 20).submit(unit * size)
    assert take(connect(proxy.url).jobs("jobs", 20)) == (unit * size, 1)
    assert proxy.connections("command") == (2 if size > 1024 else 1)


def test_a_worker_that_loses_its_job_during_the_fetch_takes_another(
    connect, start_server, start_proxy, spawn
):
    server = start_server()
    proxy, direct = start_proxy(server), connect(server.url)
    direct.jobs("jobs", 20).submit(bytes(2000))
    trap = proxy.hold_request(is_fetch)
    worker = spawn(take, connect(proxy.url).jobs("jobs", 20))
    trap.wait()
    direct.break_lock("jobs")
    trap.released.set()
    assert worker.result() == (bytes(2000), 2)


def test_a_job_whose_payload_cannot_be_fetched_is_given_back(connect, start_server, start_proxy):
    server = start_server()
    proxy, direct = start_proxy(server), connect(server.url).jobs("jobs", 20)
    direct.submit(bytes(2000))
    proxy.reject("ERR no", is_fetch)
    with pytest.raises(dlock.UnavailableError):
        take(connect(proxy.url).jobs("jobs", 20))
    eventually(lambda: direct.stats().waiting, 1)


def test_a_workers_timeout_covers_the_fetch(connect, start_server, start_proxy, spawn):
    server = start_server()
    proxy = start_proxy(server)
    connect(server.url).jobs("jobs", 20).submit(bytes(2000))
    jobs, trap = connect(proxy.url, lease=600).jobs("jobs", 20), proxy.hold_request(is_fetch)

    def fail_to_take():
        with pytest.raises(dlock.UnavailableError), jobs.take(1):
            pass

    worker = spawn(fail_to_take)
    trap.wait()
    proxy.blackhole()
    with takes(0, 4 + SLACK):  # without a timeout, it would go on for a minute
        worker.result()
