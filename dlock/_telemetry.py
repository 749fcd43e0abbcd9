"""OpenTelemetry metrics and spans. Until `instrument` is called, nothing here runs."""

from __future__ import annotations

import logging
import os
import time
from collections.abc import Awaitable, Callable
from concurrent import futures
from typing import Any, NamedTuple, TypeVar

from dlock import _checks

T = TypeVar("T")
Attributes = dict[str, str]

log = logging.getLogger("dlock")

_SECONDS = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30, 60, 300]
_JOB_SECONDS = [*_SECONDS, 900, 3600, 6 * 3600, 86400]
_MOST_SERIES = 1000  # sets of attributes for which a gauge reports 0 when nothing is held
_MOST_EXPORTS = 32  # at once. A release waits for its own export, and should not wait for others'.
_BAD_LABEL = "invalid"


class Subject(NamedTuple):
    """What is waited for, or held."""

    name: str
    kind: str
    mode: str


class Recorder:
    def __init__(
        self, meter_provider: Any, tracer_provider: Any, label: Callable[[str], str] | None
    ) -> None:
        try:
            from opentelemetry import context, metrics, trace
        except ImportError as error:
            raise ImportError("instrument() needs dlock's `otel` extra") from error
        self.context, self.error_status = context.get_current, trace.StatusCode.ERROR
        self.tracer = trace.get_tracer("dlock", tracer_provider=tracer_provider)
        self._label, self._warned_of_label = label, False
        self._observation = metrics.Observation
        self._pid = os.getpid()
        self._pool: futures.ThreadPoolExecutor | None = None
        self.is_stuck = False  # an export has taken too long, and has not returned yet
        self.live: dict[Hold, None] = {}
        self._series: dict[tuple[tuple[str, str], ...], None] = {}

        meter = metrics.get_meter("dlock", meter_provider=meter_provider)
        self._waits, self.holds, self._job_waits = (
            meter.create_histogram(name, "s", about, explicit_bucket_boundaries_advisory=buckets)
            for name, about, buckets in [
                ("dlock.wait.duration", "Time spent acquiring or waiting", _SECONDS),
                ("dlock.hold.duration", "Time from a grant to its end", _SECONDS),
                ("dlock.job.wait.duration", "Time for which a job waited", _JOB_SECONDS),
            ]
        )
        self.losses = meter.create_counter("dlock.losses", "{grant}", "Grants that were lost")

        # A provider keeps the callbacks that it was given first, through later `instrument` calls.
        self._provider = provider = meter_provider or metrics.get_meter_provider()
        for name, unit, about, figure in [
            ("dlock.held", "{grant}", "Grants that this process has", len),
            ("dlock.hold.oldest", "s", "Age of this process's oldest grant", _oldest),
        ]:
            meter.create_observable_gauge(name, [_callback(provider, figure)], unit, about)

    def attributes(self, subject: Subject) -> Attributes:
        """For metrics. Names go on spans alone, since each name would make a series of its own."""
        about = {"dlock.kind": subject.kind, "dlock.mode": subject.mode}
        return about | {"dlock.label": self._label_of(subject.name)} if self._label else about

    def _label_of(self, name: str) -> str:
        """A fault in the user's function must not fail an acquire or a release."""
        assert self._label
        try:
            return _checks.text(self._label(name), "a label", least=0)
        except Exception:
            if not self._warned_of_label:
                self._warned_of_label = True
                log.exception("the label of %r is reported as %r", name, _BAD_LABEL)
            return _BAD_LABEL

    async def wait(self, subject: Subject, is_for_hold: bool, steps: Awaitable[T]) -> T:
        """Records an acquire or a wait. The result of `steps` is false if the name stayed busy."""
        if is_for_hold and len(self._series) < _MOST_SERIES:
            # So a follower reports that it holds 0.
            self._series[tuple(self.attributes(subject).items())] = None
        start = time.monotonic()
        result = await self.failure_of(subject, steps)
        self._end_wait(subject, start, {"dlock.outcome": "acquired" if result else "busy"})
        return result

    async def failure_of(self, subject: Subject, steps: Awaitable[T]) -> T:
        """Records a part of an acquire, but only if that raises."""
        start = time.monotonic()
        try:
            return await steps
        except BaseException as error:
            outcome = {"dlock.outcome": "error", "error.type": type(error).__qualname__}
            self._end_wait(subject, start, outcome)
            raise

    def _end_wait(self, subject: Subject, start: float, outcome: Attributes) -> None:
        about, seconds = self.attributes(subject) | outcome, time.monotonic() - start
        span = self.tracer.start_span(
            "dlock.wait",
            attributes=about | {"dlock.name": subject.name},
            start_time=time.time_ns() - int(seconds * 1e9),
        )
        if error := outcome.get("error.type"):
            span.set_status(self.error_status, error)
        span.end()
        self._waits.record(seconds, about)

    def job_started(self, subject: Subject, waited: float) -> None:
        self._job_waits.record(waited, self.attributes(subject))

    def observe(self, provider: object, figure: Callable[[list[float]], float]) -> list[Any]:
        """One gauge's values. `figure` makes one from the ages of a series' grants."""
        if provider is not self._provider:
            return []
        ages: dict[tuple[tuple[str, str], ...], list[float]] = {
            series: [] for series in self._series.copy()
        }
        for hold in self.live.copy():
            if (age := hold.age()) is not None:
                ages.setdefault(tuple(self.attributes(hold.subject).items()), []).append(age)
        return [self._observation(figure(each), dict(series)) for series, each in ages.items()]

    def in_background(self, function: Callable[[], None]) -> None:
        if self._pool is None or self._pid != os.getpid():
            self._pool = futures.ThreadPoolExecutor(_MOST_EXPORTS, "dlock-telemetry")
            self._pid = os.getpid()
        try:
            self._pool.submit(function)
        except RuntimeError:  # the interpreter is exiting
            function()


def _oldest(ages: list[float]) -> float:
    return max(ages, default=0.0)


def _callback(provider: object, figure: Callable[[list[float]], float]) -> Callable[[Any], Any]:
    return lambda _: Switch.recorder.observe(provider, figure) if Switch.recorder else []


class Hold:
    """The record of one grant. Its methods run no code of the user's, so they never wait."""

    def __init__(
        self, recorder: Recorder, subject: Subject, token: int, age: Callable[[], float | None]
    ) -> None:
        """`age` gives the seconds since the grant, or None if that is no longer valid."""
        self.recorder, self.subject, self._token, self.age = recorder, subject, token, age
        self._start, self._context = time.time_ns(), recorder.context()
        self._seconds: float | None = None
        self._loss: str | None = None
        self._is_queued = self._is_exported = False
        self._then: Callable[[], None] | None = None
        recorder.live[self] = None

    def end(self, seconds: float, loss: str | None) -> None:
        """Notes the outcome. It may be called again, with a loss that the release has revealed."""
        self.recorder.live.pop(self, None)
        self._loss = loss
        if self._seconds is None:
            self._seconds = seconds

    def export_soon(self, then: Callable[[], None] | None = None) -> bool:
        """Exports in the background, since an exporter may be slow. Calls `then` afterwards.

        Returns whether there is an export that is worth waiting for.
        """
        self._then = then or self._then
        if self._seconds is None or self._is_exported:
            return False
        if not self._is_queued:
            self._is_queued = True
            self.recorder.in_background(self._export_once)
        return not (self._is_exported or self.recorder.is_stuck)

    def _export_once(self) -> None:
        try:
            if not self._is_exported:
                self._export(self._seconds or 0.0)
        finally:
            self._is_exported, self.recorder.is_stuck = True, False
            if self._then:
                self._then()

    def _export(self, seconds: float) -> None:
        recorder = self.recorder
        about = recorder.attributes(self.subject)
        own: dict[str, str | int] = {"dlock.name": self.subject.name, "dlock.token": self._token}
        span = recorder.tracer.start_span(
            "dlock.hold", self._context, attributes={**about, **own}, start_time=self._start
        )
        if self._loss:
            span.set_status(recorder.error_status, self._loss)
            span.set_attribute("error.type", "LockLostError")
            recorder.losses.add(1, about)
        span.end(self._start + int(seconds * 1e9))
        recorder.holds.record(seconds, about)


class Switch:
    recorder: Recorder | None = None


def instrument(
    *,
    meter_provider: Any = None,
    tracer_provider: Any = None,
    label: Callable[[str], str] | None = None,
) -> None:
    """Reports every client's waits, holds and losses, by default to the global providers.

    `label` turns a lock's name into one of a few short texts, such as "account" for "account:42".
    Every metric then carries that text as `dlock.label`.
    """
    _checks.callback(label, "label")
    recorder = Recorder(meter_provider, tracer_provider, label)
    if Switch.recorder:
        recorder.live = Switch.recorder.live  # the gauges go on counting the grants that are held
    Switch.recorder = recorder


def uninstrument() -> None:
    Switch.recorder = None
