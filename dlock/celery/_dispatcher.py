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

MOST = 16  # threads for one job queue
PAUSE = 1.0  # seconds between tries while Redis or the broker is away
PATIENCE = 10, 20, 40, 80, 160, 320  # seconds for each copy of a message, which may have been lost


class _GiveBack(BaseException):
    """Not an Exception, which would finish the job."""


class Dispatcher:
    """Each thread has one message in the broker at a time, so no flood can gather there."""

    def __init__(self, app: Any, concurrency: int) -> None:
        self._app, self._stop = app, dlock.Interrupt()
        self._threads = [
            threading.Thread(target=self._serve, args=[jobs], name="dlock-dispatcher", daemon=True)
            for jobs in _queues(app)
            for _ in range(min(concurrency, MOST))
        ]
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        self._stop.set()
        until = time.monotonic() + 2 * PAUSE
        for thread in self._threads:
            thread.join(max(until - time.monotonic(), 0))

    def _serve(self, jobs: dlock.Jobs) -> None:
        with contextlib.suppress(dlock.Interrupted, dlock.ClientClosed):
            while True:
                try:
                    with contextlib.suppress(_GiveBack), jobs.take(interrupt=self._stop) as job:
                        self._dispatch(jobs, job)
                except (dlock.UnavailableError, dlock.LockLostError, dlock.ConflictError) as error:
                    log.warning("%s; trying again", error)
                    time.sleep(PAUSE)

    def _dispatch(self, jobs: dlock.Jobs, job: dlock.Job) -> None:
        """Returns once the job has been claimed, or has gone back to its line."""
        try:
            body, options = _message.decode(jobs, job)
        except (ValueError, TypeError, KeyError):
            log.error("dropped %r of %r, which is not a task", job, jobs.name)
            return
        for patience in PATIENCE:
            if self._send(job, body, options, patience):
                return
            route = options["routing_key"]
            log.warning(
                "no worker on %r has started %r of %r, which holds a permit", route, job, jobs.name
            )
        # It goes to the back, or one that no worker can read would keep its permit for ever.
        with contextlib.suppress(dlock.DlockError):
            jobs.submit(job.payload, key=job.key)
            return
        raise _GiveBack

    def _send(self, job: dlock.Job, body: bytes, options: dict[str, Any], patience: float) -> bool:
        """Whether the grant has ended in that time."""
        sent, until = False, time.monotonic() + patience
        while job.grant.valid and time.monotonic() < until:
            if self._stop.is_set():
                raise _GiveBack
            try:
                if not sent:
                    _message.publish(self._app, body, options)
                sent = True
            except Exception as error:  # or else the job would count as finished
                log.warning("could not send %r to the broker: %r", job, error)
            job.grant.lost.wait(PAUSE / 4 if sent else PAUSE)
        return not job.grant.valid


def _queues(app: Any) -> list[dlock.Jobs]:
    return list({task.jobs: None for task in app.tasks.values() if isinstance(task, Gated)})


_running: dict[object, Dispatcher] = {}  # by worker


def _start(sender: Any, **_: object) -> None:
    worker = sender.controller
    concurrency = getattr(worker, "max_concurrency", None) or worker.concurrency
    _running[worker] = Dispatcher(sender.app, concurrency)


def _stop(sender: Any, **_: object) -> None:
    if dispatcher := _running.pop(sender, None):
        dispatcher.stop()


def _discard(app: Any, header: Any) -> None:
    """Finishes the job of a message that the worker will not run, or it would be sent for ever."""
    for jobs in _queues(app) if header else ():
        if jobs.name == header[0]:
            with contextlib.suppress(dlock.DlockError), jobs.claim(*header[1:]):
                pass


def _revoked(sender: Any, request: Any, **_: object) -> None:
    _discard(sender.app, getattr(request, _message.HEADER, None))


def _refused(sender: Any, message: Any, **_: object) -> None:
    _discard(sender.app, (message.headers or {}).get(_message.HEADER))


signals.worker_ready.connect(_start)
signals.worker_shutdown.connect(_stop)
signals.task_revoked.connect(_revoked)
signals.task_unknown.connect(_refused)
signals.task_rejected.connect(_refused)
