"""Gated tasks, which write down in the broker's Redis when they run."""

import os
import signal
import time

import redis
from celery import Celery
from celery.exceptions import Reject

import dlock
from dlock.celery import Gated


def build(url):
    app = Celery(broker=url, backend=url, set_as_current=False)
    app.conf.update(worker_lost_wait=0.1, task_track_started=True)
    notes = redis.Redis.from_url(url)
    max_hold = float(os.environ.get("GATED_MAX_HOLD", "inf"))
    jobs = dlock.Client(url, lease=2, max_hold=max_hold).jobs("exports", 2, per_key=1, max_queue=30)
    gated = {"base": Gated, "jobs": jobs, "job_key": "{tenant}", "bind": True, "shared": False}

    @app.task(name="work", **gated)
    def work(self, value=0, tenant="a", until=None):
        notes.rpush("started", f"{tenant} {value}")
        if until:
            notes.blpop(until)
        assert self.job.grant.valid
        return value + 1

    @app.task(name="flaky", **gated)
    def flaky(self, countdown, tenant="a"):
        if self.request.retries < 2:
            raise self.retry(countdown=countdown)
        return self.request.retries, self.job.key

    @app.task(name="dying", **gated)
    def dying(self, deaths, tenant="a"):
        if (run := notes.incr(f"runs:{tenant}")) <= deaths:
            os.kill(os.getpid(), signal.SIGKILL)
        return run

    @app.task(name="rejecting", acks_late=True, **gated)
    def rejecting(self, tenant="a"):
        if (run := notes.incr("rejections")) == 1:
            raise Reject(requeue=True)
        return run

    @app.task(name="slow", time_limit=0.3, **gated)
    def slow(self, tenant="slow"):
        notes.incr("runs:slow")
        time.sleep(60)

    @app.task(name="total", shared=False)
    def total(values):
        return sum(values)

    return app, jobs, notes


if url := os.environ.get("GATED_URL"):
    app = build(url)[0]
