"""A Celery app that every version can run. Each task records its job, and which dlock ran it."""

import json
import os

import redis
from celery import Celery

import dlock
from dlock.celery import Gated
from released.remote import location


def build(url):
    app = Celery(broker=url, set_as_current=False)
    jobs = dlock.Client(url, lease=120).jobs("exports", 1)

    @app.task(name="work", base=Gated, jobs=jobs, job_key="{tenant}", bind=True, shared=False)
    def work(self, value, tenant, retries=0):
        if self.request.retries < retries:
            raise self.retry(countdown=0)
        with redis.Redis.from_url(url) as notes:
            notes.rpush("ran", json.dumps([value, self.job.key, self.job.attempt, location()]))

    return app


def call(url, *args, **options):
    """Calls the task with `apply_async`."""
    app = build(url)
    with app:
        app.tasks["work"].apply_async(*args, **options)


if url := os.environ.get("GATED_URL"):
    app = build(url)
