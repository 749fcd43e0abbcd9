"""A task's message as a job's payload: a line of JSON, and the body, which dlock never decodes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from kombu import serialization
from kombu.utils import json

import dlock

HEADER = "dlock_job"  # holds the job queue's name, the job's id, and the dispatcher's token

# These options of `publish` concern the caller's connection, or count from the moment of sending.
# A task still expires without "expiration", because the worker checks the header "expires".
_NOT_STORED = "retry", "retry_policy", "timeout", "confirm_timeout", "expiration"


class StoringProducer:
    """A kombu producer that gives its first message, which is the task's, to `store`.

    Later messages are Celery's events about the task, and go to the broker as usual.
    """

    def __init__(self, producer: Any, store: Callable[[bytes], object]) -> None:
        self._producer, self._store, self._stored = producer, store, False

    def __getattr__(self, name: str) -> Any:
        return getattr(self._producer, name)

    def publish(self, body: object, **options: Any) -> None:
        if self._stored:
            self._producer.publish(body, **options)
        else:
            self._store(_encode(body, **options))
            self._stored = True


def _encode(body: object, serializer: str, exchange: Any, declare: Any, **options: Any) -> bytes:
    content_type, encoding, data = serialization.dumps(body, serializer)
    options = {name: value for name, value in options.items() if name not in _NOT_STORED}
    options |= {"content_type": content_type, "content_encoding": encoding}
    options["exchange"] = getattr(exchange, "name", exchange)
    options["declare"] = [queue.name for queue in declare or ()]
    heading: str = json.dumps(options)
    return b"%b\n%b" % (heading.encode(), data.encode(encoding) if isinstance(data, str) else data)


def decode(jobs: dlock.Jobs, job: dlock.Job) -> tuple[bytes, dict[str, Any]]:
    """The body, and the options for `publish`. Raises if the job is not a task's."""
    heading, _, body = job.payload.partition(b"\n")
    options = json.loads(heading)
    options["headers"][HEADER] = [jobs.name, job.id, job.grant.token]
    return body, options


def publish(app: Any, body: bytes, options: dict[str, Any]) -> None:
    declare = [app.amqp.queues[name] for name in options["declare"]]
    with app.producer_or_acquire() as producer:
        once_more = {"retry": True, "retry_policy": {"max_retries": 1, "interval_start": 0}}
        producer.publish(body, **options | once_more | {"declare": declare})
