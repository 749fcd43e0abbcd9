"""Celery tasks that wait in a job queue, where tenants take turns. It needs the `celery` extra.

A call passes through three hands:

1. The caller stores the task's message as a job in Redis, and sends nothing to the broker.
2. A dispatcher, which is a thread in a worker's main process, takes the job when its turn comes.
   It sends the message to the broker, with the job's id and token in a header.
3. The process that gets the message claims the job, that is, takes it over from the dispatcher.
   It then runs the task and finishes the job.

Only one claim of a token succeeds, so a dispatcher may safely send a message more than once.
"""

from dlock.celery import _dispatcher as _dispatcher  # connects to the worker's signals
from dlock.celery._task import Gated

__all__ = ["Gated"]
