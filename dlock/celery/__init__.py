"""Celery tasks that wait in a job queue, where tenants take turns. It needs the `celery` extra.

    caller      stores the task's message as a job
    dispatcher  a thread in every worker: takes the job, and sends the message to the broker
    task        claims the job from the dispatcher, runs, and finishes it

Only one claim succeeds, so a message may be sent any number of times.
"""

from dlock.celery import _dispatcher as _dispatcher  # connects to the worker's signals
from dlock.celery._task import Gated

__all__ = ["Gated"]
