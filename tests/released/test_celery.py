"""Gated tasks that one version calls and the other runs, on real workers. See `celery_app.py`."""

import json
import operator

import pytest

from hosts.test_hosts import WHOLE_RUN
from released import celery_app, remote
from released.test_stored import TEXT
from support.processes import Service
from support.waiting import eventually

pytestmark = pytest.mark.since("f843618")


@pytest.mark.timeout(3 * WHOLE_RUN)
def test_tasks_pass_between_the_versions(
    ordered, in_release, old_source, start_server, stage, keep, tmp_path, monkeypatch
):
    def start_worker(source, queue):
        line = f"-m celery -A released.celery_app worker --pool threads --queues {queue}"
        argv = [*line.split(), "--without-mingle", "--without-gossip"]
        return keep(Service(tmp_path, *argv, path=[source, remote.TESTS]))

    def ran():
        return [json.loads(line) for line in server.redis.lrange("ran", 0, -1)]

    def call(*args, **options):
        as_caller(celery_app.call, server.url, *args, **options)

    server = start_server()
    monkeypatch.setenv("GATED_URL", server.url)
    jobs = stage.connect(server.url, flavor="threads", namespace="dlock").jobs("exports", 1)
    as_caller, _ = ordered(in_release, operator.call)
    callers_version, other_version = ordered(str(old_source), remote.location())

    # The other version's worker reads what the caller has stored, with its keys and priorities.
    call([{"nested": [1, None]}, TEXT])
    call(["urgent", TEXT], job_priority=9)
    call(["retried"], {"tenant": "ignored", "retries": 1}, job_key="given")
    assert (jobs.queue_length(), server.redis.llen("celery")) == (3, 0)
    workers = [start_worker(other_version, "celery")]
    eventually(lambda: len(ran()), 3, within=WHOLE_RUN)
    assert ran() == [
        ["urgent", TEXT, 1, other_version],
        [{"nested": [1, None]}, TEXT, 1, other_version],
        ["retried", "given", 1, other_version],
    ]

    # That worker sends a job to the broker, and a worker of the caller's version claims the job.
    call(["claimed", "a"], queue="elsewhere")
    eventually(lambda: server.redis.llen("elsewhere"))
    workers.append(start_worker(callers_version, "elsewhere"))
    eventually(lambda: ran()[3:], [["claimed", "a", 1, callers_version]], within=WHOLE_RUN)
    eventually(lambda: jobs.stats().keys, {})
    assert not any("Traceback" in worker.log() for worker in workers)
