"""OpenTelemetry metrics and spans. Until `instrument` is called, nothing here runs."""

from __future__ import annotations

import functools
import os
import time
from collections.abc import Awaitable, Callable
from concurrent import futures
from typing import Any, TypeVar

T = TypeVar("T")

_SECONDS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300]


class Recorder:
    _pid = 0  # of the process that has the thread

    def __init__(self, meter_provider: Any, tracer_provider: Any) -> None:
        try:
            from opentelemetry import context, metrics, trace
        except ImportError as error:
            raise ImportError("instrument() needs dlock's `otel` extra") from error
        self._context, self._error = context.get_current, trace.StatusCode.ERROR
        self._tracer = trace.get_tracer("dlock", tracer_provider=tracer_provider)
        meter = metrics.get_meter("dlock", meter_provider=meter_provider)
        self._waits, self._holds = (
            meter.create_histogram(name, "s", about, explicit_bucket_boundaries_advisory=_SECONDS)
            for name, about in [
                ("dlock.wait.duration", "Time spent acquiring or waiting"),
                ("dlock.hold.duration", "Time from a grant to its end"),
            ]
        )
        self._losses = meter.create_counter("dlock.losses", "{grant}", "Grants that were lost")

    async def wait(self, name: str, kind: str, mode: str, steps: Awaitable[T]) -> T:
        # Names go on spans alone: as a metric's attribute they would be without number.
        about, start = {"dlock.kind": kind, "dlock.mode": mode}, time.monotonic()
        span = self._tracer.start_span("dlock.wait", attributes=about | {"dlock.name": name})
        outcome = "error"
        try:
            result = await steps
            outcome = "acquired" if result else "busy"
            return result
        except BaseException as error:
            span.set_status(self._error, type(error).__name__)
            raise
        finally:
            span.set_attribute("dlock.outcome", outcome)
            span.end()
            self._waits.record(time.monotonic() - start, about | {"dlock.outcome": outcome})

    def hold(
        self, name: str, kind: str, mode: str, token: int
    ) -> Callable[[float, str | None], None]:
        """Notes the start of a hold, and returns what records it, given its length and its loss."""
        about, start, context = (
            {"dlock.kind": kind, "dlock.mode": mode},
            time.time_ns(),
            self._context(),
        )

        def record(seconds: float, loss: str | None) -> None:
            attributes: dict[str, str | int] = {**about, "dlock.name": name, "dlock.token": token}
            span = self._tracer.start_span(
                "dlock.hold", context, attributes=attributes, start_time=start
            )
            if loss:
                span.set_status(self._error, loss)
                self._losses.add(1, about)
            span.end(start + int(seconds * 1e9))
            self._holds.record(seconds, about)

        return functools.partial(self._in_background, record)

    def _in_background(self, record: Callable[..., None], *args: object) -> None:
        """An exporter may be slow, and a hold ends where nothing may wait."""
        if self._pid != os.getpid():
            self._thread, self._pid = futures.ThreadPoolExecutor(1, "dlock-telemetry"), os.getpid()
        try:
            self._thread.submit(record, *args)
        except RuntimeError:  # the interpreter is exiting
            record(*args)


class Switch:
    recorder: Recorder | None = None


def instrument(*, meter_provider: Any = None, tracer_provider: Any = None) -> None:
    """Reports every client's waits, holds and losses, by default to the global providers."""
    Switch.recorder = Recorder(meter_provider, tracer_provider)


def uninstrument() -> None:
    Switch.recorder = None
