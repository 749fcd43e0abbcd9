"""The threads in a worker's main process that send jobs to the broker when their turn has come."""

from __future__ import annotations

import contextlib
import threading
import time
from typing import Any

from celery import signals

import dlock
from dlock.celery import _message
from dlock.celery._task import Gated, log

_MAX_THREADS = 16  # for each job queue
_RETRY_DELAY = 1.0  # seconds between tries while Redis or the broker is away
# The broker may lose a message, so one that is not claimed is sent again after these many seconds.
_CLAIM_TIMEOUTS = 10, 20, 40, 80, 160, 320


class _ReturnJob(BaseException):
    """Leaves a job's `with` block and puts the job back. An `Exception` would finish the job."""


class _Dispatchers:
    """A worker's dispatchers. Each awaits one claim at a time, so the broker gets no backlog."""

    def __init__(self, app: Any, concurrency: int) -> None:
        self._app, self._stop = app, dlock.Interrupt()
        self._threads = [
            threading.Thread(target=self._serve, args=[jobs], name="dlock-dispatcher", daemon=True)
            for jobs in _job_queues(app)
            for _ in range(min(concurrency, _MAX_THREADS))
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stop.set()
        until = time.monotonic() + 2 * _RETRY_DELAY
        for thread in self._threads:
            thread.join(max(until - time.monotonic(), 0))

    def _serve(self, jobs: dlock.Jobs) -> None:
        with contextlib.suppress(dlock.Interrupted, dlock.ClientClosed):
            while True:
                try:
                    with contextlib.suppress(_ReturnJob), jobs.take(interrupt=self._stop) as job:
                        self._dispatch(jobs, job)
                except (dlock.UnavailableError, dlock.LockLostError, dlock.ConflictError) as error:
                    log.warning("%s; trying again", error)
                    time.sleep(_RETRY_DELAY)

    def _dispatch(self, jobs: dlock.Jobs, job: dlock.Job) -> None:
        """Returns once the job has been claimed, or has gone back to its queue."""
        try:
            body, options = _message.decode(jobs, job)
        except (ValueError, TypeError, KeyError):
            log.error("dropped %r of %r, which is not a task", job, jobs.name)
            return
        for timeout in _CLAIM_TIMEOUTS:
            if self._send_and_await_claim(job, body, options, timeout):
                return
            route = options["routing_key"]
            log.warning(
                "no worker on %r has started %r of %r, which holds a permit", route, job, jobs.name
            )
        # Move the job to the back of its queue, or a message that no worker can read would keep
        # its permit for ever. If the new copy cannot be stored, put this job back as it is.
        with contextlib.suppress(dlock.DlockError):
            jobs.submit(job.payload, key=job.key)
            return
        raise _ReturnJob

    def _send_and_await_claim(
        self, job: dlock.Job, body: bytes, options: dict[str, Any], timeout: float
    ) -> bool:
        """Whether the dispatcher's grant ended within `timeout`, by a claim or by being lost."""
        sent, until = False, time.monotonic() + timeout
        while job.grant.valid and time.monotonic() < until:
            if self._stop.is_set():
                raise _ReturnJob
            try:
                if not sent:
                    _message.publish(self._app, body, options)
                sent = True
            except Exception as error:  # if this escaped, the job would count as finished
                log.warning("could not send %r to the broker: %r", job, error)
            job.grant.heartbeat()  # `max_hold` is for the task, and not for its time in the broker
            pause = _RETRY_DELAY / 4 if sent else _RETRY_DELAY
            job.grant.lost.wait(min(pause, job.grant.remaining / 2))
        return not job.grant.valid


def _job_queues(app: Any) -> list[dlock.Jobs]:
    return list({task.jobs: None for task in app.tasks.values() if isinstance(task, Gated)})


_running: dict[object, _Dispatchers] = {}  # by worker


def _start(sender: Any, **_: object) -> None:
    worker = sender.controller
    concurrency = getattr(worker, "max_concurrency", None) or worker.concurrency
    _running[worker] = _Dispatchers(sender.app, concurrency)


def _stop(sender: Any, **_: object) -> None:
    if dispatchers := _running.pop(sender, None):
        dispatchers.stop()


def _discard(app: Any, header: Any) -> None:
    """Finishes the job of a message that the worker will not run, or it would be sent for ever."""
    for jobs in _job_queues(app) if header else ():
        if jobs.name == header[0]:
            with contextlib.suppress(dlock.DlockError), jobs.claim(*header[1:]):
                pass


def _on_revoked(sender: Any, request: Any, **_: object) -> None:
    _discard(sender.app, getattr(request, _message.HEADER, None))


def _on_unknown_or_rejected(sender: Any, message: Any, **_: object) -> None:
    _discard(sender.app, (message.headers or {}).get(_message.HEADER))


signals.worker_ready.connect(_start)
signals.worker_shutdown.connect(_stop)
signals.task_revoked.connect(_on_revoked)
signals.task_unknown.connect(_on_unknown_or_rejected)
signals.task_rejected.connect(_on_unknown_or_rejected)
