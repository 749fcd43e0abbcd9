"""The task's own part: it is stored as a job, and runs only once it has claimed that."""

from __future__ import annotations

import contextlib
import inspect
import logging
import os
import re
import string
import types
from functools import partial
from typing import Any, NoReturn

import celery
from celery import signals, states
from celery.backends.base import DisabledBackend
from celery.exceptions import Ignore, Reject, WorkerLostError
from celery.worker.request import Request

import dlock
from dlock.celery._message import HEADER, Intercept

log = logging.getLogger("dlock.celery")

DEATHS = 3  # after which a task fails
PAUSE = 5  # seconds in the broker for a message that could not be stored as a job


class _Request(Request):  # type: ignore[misc]
    def on_failure(self, exc_info: Any, *args: Any, return_ok: bool = False, **kwargs: Any) -> Any:
        """A task whose process has died will run again, so Celery must not record a failure."""
        error = getattr(exc_info.exception, "exc", exc_info.exception)
        died = isinstance(error, WorkerLostError | SystemExit) and not return_ok
        if died and HEADER in self.request_dict:
            log.warning("%s[%s] goes back to its job queue: %r", self.name, self.id, error)
            exc_info = types.SimpleNamespace(exception=Ignore())
        return super().on_failure(exc_info, *args, return_ok=return_ok, **kwargs)


class Gated(celery.Task):  # type: ignore[misc]
    """A base for tasks that wait in a `dlock.Jobs`, and reach the broker only when they may run.

    Give the task `jobs`, and a `job_key` such as "{tenant}", which is filled in from each call's
    arguments. It and `job_priority`, from 0 to 9, are also options of `apply_async`.
    """

    Request = _Request
    jobs: dlock.Jobs
    job_key = ""
    job_priority = 0
    track_started: bool
    _tracks_start = False

    def __init__(self) -> None:
        if not isinstance(getattr(self, "jobs", None), dlock.Jobs):
            raise TypeError(f"the task {self.name} needs jobs=, made by dlock.Client's jobs()")
        if not isinstance(self.job_key, str):
            raise TypeError(f'the job_key of {self.name} must be a str, such as "{{tenant}}"')
        self._signature = inspect.signature(self.run)
        if self.job_key in self._signature.parameters:
            raise ValueError(f"the job_key of {self.name} lacks braces: {{{self.job_key}}}")
        for _, field, _, _ in string.Formatter().parse(self.job_key):
            if field is not None and re.split(r"[.\[]", field)[0] not in self._signature.parameters:
                raise ValueError(f"job_key has {{{field}}}, but {self.name} has no such argument")

    @classmethod
    def on_bound(cls, app: Any) -> None:
        """Celery would record STARTED before the claim, and so over the result of another copy."""
        cls._tracks_start, cls.track_started = cls._tracks_start or cls.track_started, False

    @property
    def job(self) -> dlock.Job | None:
        """The job that the task is running as, with its `grant` and `attempt`."""
        job: dlock.Job | None = self.request.get("dlock_claimed")
        return job

    def apply_async(
        self,
        args: Any = None,
        kwargs: Any = None,
        task_id: str | None = None,
        producer: Any = None,
        *others: Any,
        **options: Any,
    ) -> Any:
        """Stores the call as a job. One for later waits in the broker until it is due."""
        headers = options["headers"] = dict(options.get("headers") or {})
        headers.pop(HEADER, None)
        for option in options.keys() & {"job_key", "job_priority"}:
            headers[f"dlock_{option}"] = options.pop(option)  # to last through retries
        job = {
            "key": headers.get("dlock_job_key", self._key(args or (), kwargs or {})),
            "priority": headers.get("dlock_job_priority", self.job_priority),
            # A given id may be that of a running job: a retry's is.
            "id": None if task_id else (task_id := celery.uuid()),
        }
        if not (options.get("countdown") or options.get("eta") or self.app.conf.task_always_eager):
            try:
                with self.app.producer_or_acquire(producer) as real:
                    store = Intercept(real, partial(self.jobs.submit, **job))
                    return super().apply_async(args, kwargs, task_id, store, *others, **options)
            except (dlock.QueueFull, dlock.UnavailableError) as error:
                if not self.app.current_worker_task:
                    raise
                # A retry, or the rest of a chain, is work that has been accepted already.
                log.warning("%s waits in the broker for %d s: %s", self.name, PAUSE, error)
                options["countdown"] = PAUSE
        return super().apply_async(args, kwargs, task_id, producer, *others, **options)

    def _key(self, args: Any, kwargs: Any) -> str:
        arguments = self._signature.bind(*args, **kwargs)
        arguments.apply_defaults()
        return self.job_key.format_map(arguments.arguments)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        request = self.request
        if request.called_directly or request.is_eager or self.job:
            return super().__call__(*args, **kwargs)
        if not request.get(HEADER):  # it has come due, or was sent by name
            self._queue_again()
        self._claim()
        try:
            return super().__call__(*args, **kwargs)
        except Reject as rejection:
            if rejection.requeue:  # the broker's copy could not claim the job a second time
                self._queue_again()
            raise

    def _queue_again(self) -> NoReturn:
        self.signature_from_request().apply_async()
        raise Ignore

    def _claim(self) -> None:
        request, block = self.request, contextlib.ExitStack()
        request.dlock_block = block
        try:
            job = request.dlock_claimed = block.enter_context(
                self.jobs.claim(*request.get(HEADER)[1:])
            )
        except (dlock.LockLostError, dlock.UnavailableError) as error:
            log.info("left %s[%s] to another message: %s", self.name, request.id, error)
            raise Ignore from error
        if job.attempt > 1 and self._has_result():  # as after a hard time limit
            raise Ignore
        if job.attempt > DEATHS:
            raise WorkerLostError(f"its worker died, or lost its permit, {DEATHS} times")
        if self._tracks_start and not self.ignore_result:
            where = {"pid": os.getpid(), "hostname": request.hostname}
            self.update_state(state=states.STARTED, meta=where)

    def _has_result(self) -> bool:
        if isinstance(self.backend, DisabledBackend):
            return False
        with contextlib.suppress(Exception):  # in doubt, it runs again
            return self.backend.get_state(self.request.id) in states.READY_STATES
        return False


def _finish(task: Any, state: str | None = None, **_: object) -> None:
    """Only now has the result been stored, and the rest of a chain sent."""
    if isinstance(task, Gated) and (block := task.request.get("dlock_block")):
        cut_short = SystemExit() if state is None else None  # which gives the job back
        try:
            block.__exit__(cut_short and SystemExit, cut_short, None)
        except dlock.DlockError as error:
            log.warning("%s[%s] may run again: %s", task.name, task.request.id, error)


signals.task_postrun.connect(_finish)
