"""The task's base class, which stores a call as a job and claims that job before it runs."""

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
from dlock.celery._message import HEADER, StoringProducer

log = logging.getLogger("dlock.celery")

_MAX_ATTEMPTS = 3  # a task fails once its worker has died, or lost its permit, this often
_RETRY_COUNTDOWN = 5  # seconds that a call waits in the broker if it cannot be stored as a job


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
        """Take over `track_started` from Celery.

        Celery records STARTED before the claim, so a duplicate message would overwrite the result.
        """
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
        """Stores the call as a job. A call with a countdown or eta first waits in the broker."""
        headers = options["headers"] = dict(options.get("headers") or {})
        headers.pop(HEADER, None)
        for option in options.keys() & {"job_key", "job_priority"}:
            headers[f"dlock_{option}"] = options.pop(option)  # a header outlasts retries
        job = {
            "key": headers.get("dlock_job_key", self._format_job_key(args or (), kwargs or {})),
            "priority": headers.get("dlock_job_priority", self.job_priority),
            # A given task id cannot be the job's id: in a retry, a running job has it already.
            "id": None if task_id else (task_id := celery.uuid()),
        }
        if not (options.get("countdown") or options.get("eta") or self.app.conf.task_always_eager):
            try:
                with self.app.producer_or_acquire(producer) as real_producer:
                    store = StoringProducer(real_producer, partial(self.jobs.submit, **job))
                    return super().apply_async(args, kwargs, task_id, store, *others, **options)
            except (dlock.QueueFull, dlock.UnavailableError) as error:
                if not self.app.current_worker_task:
                    raise
                # A retry, or the rest of a chain, has been accepted already and must not be lost.
                log.warning(
                    "%s waits in the broker for %d s: %s", self.name, _RETRY_COUNTDOWN, error
                )
                options["countdown"] = _RETRY_COUNTDOWN
        return super().apply_async(args, kwargs, task_id, producer, *others, **options)

    def _format_job_key(self, args: Any, kwargs: Any) -> str:
        arguments = self._signature.bind(*args, **kwargs)
        arguments.apply_defaults()
        return self.job_key.format_map(arguments.arguments)

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        request = self.request
        if request.called_directly or request.is_eager or self.job:
            return super().__call__(*args, **kwargs)
        # A message that no dispatcher sent had a countdown, or came from `send_task`.
        if not request.get(HEADER):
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
        # A hard time limit records a result, but kills the process before it finishes the job.
        if job.attempt > 1 and self._has_result():
            raise Ignore
        if job.attempt > _MAX_ATTEMPTS:
            raise WorkerLostError(f"its worker died, or lost its permit, {_MAX_ATTEMPTS} times")
        if self._tracks_start and not self.ignore_result:
            where = {"pid": os.getpid(), "hostname": request.hostname}
            self.update_state(state=states.STARTED, meta=where)

    def _has_result(self) -> bool:
        if isinstance(self.backend, DisabledBackend):
            return False
        with contextlib.suppress(Exception):  # if the backend cannot tell, the task runs again
            return self.backend.get_state(self.request.id) in states.READY_STATES
        return False


def _finish(task: Any, state: str | None = None, **_: object) -> None:
    """Finish the job, now that Celery has stored the result and sent the rest of any chain."""
    if isinstance(task, Gated) and (block := task.request.get("dlock_block")):
        # A task with no state was cut short. Ending the block with SystemExit puts its job back.
        cut_short = SystemExit() if state is None else None
        try:
            block.__exit__(cut_short and SystemExit, cut_short, None)
        except dlock.DlockError as error:
            log.warning("%s[%s] may run again: %s", task.name, task.request.id, error)


signals.task_postrun.connect(_finish)
