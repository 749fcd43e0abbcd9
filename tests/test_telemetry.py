"""OpenTelemetry and logging."""

import logging
import re
import subprocess
import sys
import textwrap
import threading
import time
from pathlib import Path

import pytest
from opentelemetry.sdk.metrics import MeterProvider
from opentelemetry.sdk.metrics.export import InMemoryMetricReader
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter
from opentelemetry.trace import StatusCode

import dlock
from support.kinds import HELD, KINDS, Gate, go_through
from support.waiting import BRIEF, PATIENCE, eventually

MUTEX = {"dlock.kind": "lock", "dlock.mode": "exclusive"}


class Collector:
    def __init__(self):
        self._reader, self._exporter = InMemoryMetricReader(), InMemorySpanExporter()
        self.meters = MeterProvider([self._reader], shutdown_on_exit=False)
        self.tracers = TracerProvider(shutdown_on_exit=False)
        self.tracers.add_span_processor(SimpleSpanProcessor(self._exporter))

    def spans(self, name, count):
        """Waits for exactly that many, since holds are recorded in the background."""

        def found():
            return [span for span in self._exporter.get_finished_spans() if span.name == name]

        eventually(lambda: len(found()), count)
        return found()

    def points(self, name):
        data = self._reader.get_metrics_data()
        scopes = data.resource_metrics[0].scope_metrics if data else []
        metrics = [metric for scope in scopes for metric in scope.metrics if metric.name == name]
        return [point for metric in metrics for point in metric.data.data_points]

    def outcomes(self):
        return {p.attributes["dlock.outcome"]: p.count for p in self.points("dlock.wait.duration")}


@pytest.fixture
def otel():
    collector = Collector()
    dlock.instrument(meter_provider=collector.meters, tracer_provider=collector.tracers)
    yield collector
    dlock.uninstrument()


def seconds(span):
    return (span.end_time - span.start_time) / 1e9


def test_a_cycle_is_one_wait_and_one_hold(otel, lock):
    with lock as grant, lock:
        time.sleep(0.05)
    (wait,), (hold,) = otel.spans("dlock.wait", 1), otel.spans("dlock.hold", 1)
    assert wait.attributes == MUTEX | {"dlock.name": "name", "dlock.outcome": "acquired"}
    assert hold.attributes == MUTEX | {"dlock.name": "name", "dlock.token": grant.token}
    assert (wait.status.is_ok, hold.status.is_ok, seconds(hold) >= 0.05) == (True, True, True)
    (point,) = eventually(lambda: otel.points("dlock.hold.duration"))
    assert (point.attributes, point.count) == (MUTEX, 1)
    assert point.sum == pytest.approx(seconds(hold))
    assert (otel.outcomes(), otel.points("dlock.losses")) == ({"acquired": 1}, [])


def test_waits_are_timed_by_outcome(otel, client):
    gate = client.semaphore("name", 1)
    gate.acquire()
    assert not gate.acquire(timeout=0.05)
    with pytest.raises(dlock.ConflictError):
        client.lock("name").acquire()
    assert otel.outcomes() == {"acquired": 1, "busy": 1, "error": 1}
    _, busy, error = otel.spans("dlock.wait", 3)
    assert (busy.status.is_ok, seconds(busy) > 0.04) == (True, True)
    assert (error.status.status_code, error.status.description) == (
        StatusCode.ERROR,
        "ConflictError",
    )


@pytest.mark.parametrize("kind", KINDS)
def test_every_kind_reports_its_waits_and_no_metric_has_a_name(otel, client, spawn, kind):
    gate = Gate(client, kind, "name")
    waiter = spawn(go_through, client, kind, "name")
    eventually(gate.waiting, 1)
    gate.open()
    assert waiter.result()
    assert set(otel.outcomes()) == {"acquired"}
    if kind in (*HELD, "condition"):
        eventually(lambda: otel.points("dlock.hold.duration"))
    else:
        assert not otel.points("dlock.hold.duration")
    for point in otel.points("dlock.wait.duration") + otel.points("dlock.hold.duration"):
        assert set(point.attributes) <= {"dlock.kind", "dlock.mode", "dlock.outcome"}


@pytest.mark.parametrize("cause", ["broken", "lease ran out"])
def test_a_loss_is_counted_and_logged_once(otel, client, caplog, cause):
    lock = client.lock("name", **({} if cause == "broken" else {"lease": BRIEF, "renew": False}))
    caplog.set_level(logging.DEBUG, "dlock")
    grant = lock.hold().__enter__()
    if cause == "broken":
        client.break_lock("name")
    eventually(grant.lost.is_set)
    with pytest.raises(dlock.LockLostError):
        lock.release()
    (hold,) = otel.spans("dlock.hold", 1)
    assert (hold.status.status_code, cause in hold.status.description) == (StatusCode.ERROR, True)
    assert [(p.attributes, p.value) for p in otel.points("dlock.losses")] == [(MUTEX, 1)]
    (record,) = eventually(lambda: [r for r in caplog.records if str(grant.token) in r.message])
    # A hold that is not renewed is often meant to run out.
    level = logging.WARNING if cause == "broken" else logging.DEBUG
    assert (record.name, record.levelno, "'name'" in record.message) == ("dlock", level, True)


def test_closing_is_no_loss(otel, client, caplog):
    client.lock("name").acquire()
    client.close()
    (hold,) = otel.spans("dlock.hold", 1)
    assert (hold.status.is_ok, otel.points("dlock.losses"), caplog.records) == (True, [], [])


def test_a_release_by_the_owner_in_another_client_is_no_loss(otel, connect):
    connect().lock("name", owner="job", renew=False).acquire()
    connect().lock("name", owner="job").release()
    (hold,) = otel.spans("dlock.hold", 1)
    assert (hold.status.description, otel.points("dlock.losses")) == (None, [])


@pytest.mark.threads
def test_spans_belong_to_the_callers_span(otel, client):
    with otel.tracers.get_tracer("test").start_as_current_span("request") as request:
        client.lock("name").acquire()
    client.lock("name").release()
    for span in otel.spans("dlock.wait", 1) + otel.spans("dlock.hold", 1):
        assert span.parent == request.get_span_context()


async def test_spans_belong_to_the_tasks_span(otel, aclient):
    with otel.tracers.get_tracer("test").start_as_current_span("request") as request:
        async with aclient.election("name").lead():
            pass
    await aclient.aclose()
    for span in otel.spans("dlock.wait", 1) + otel.spans("dlock.hold", 1):
        assert span.parent == request.get_span_context()
        assert span.attributes["dlock.kind"] == "election"


@pytest.mark.threads
def test_a_stuck_exporter_holds_up_no_release(otel, client):
    class Stuck(InMemorySpanExporter):
        def export(self, spans):
            return spans[0].name != "dlock.hold" or go_on.wait(2 * PATIENCE)

    go_on = threading.Event()
    otel.tracers.add_span_processor(SimpleSpanProcessor(Stuck()))
    start = time.monotonic()
    for _ in range(2):
        with client.lock("name"):
            pass
    go_on.set()
    assert time.monotonic() - start < PATIENCE


def gauge(otel, name):
    return {point.attributes.get("dlock.label"): point.value for point in otel.points(name)}


def instrument(otel, label):
    dlock.instrument(meter_provider=otel.meters, tracer_provider=otel.tracers, label=label)


def test_the_gauges_say_what_is_held_and_for_how_long(otel, client, connect):
    instrument(otel, lambda name: name.partition(":")[0])
    with client.lock("account:1"):
        time.sleep(0.05)
        with client.lock("account:2"), client.lock("account:2"), client.lock("report"):
            assert gauge(otel, "dlock.held") == {"account": 2, "report": 1}
            oldest = gauge(otel, "dlock.hold.oldest")
            assert oldest["account"] >= oldest["report"] + 0.05
    assert gauge(otel, "dlock.held") == gauge(otel, "dlock.hold.oldest")
    assert gauge(otel, "dlock.held") == {"account": 0, "report": 0}
    for name in "dlock.wait.duration", "dlock.hold.duration":
        assert {p.attributes["dlock.label"] for p in otel.points(name)} == {"account", "report"}


def test_a_follower_reports_that_it_holds_nothing(otel, client, connect):
    dlock.uninstrument()
    with connect().election("name").lead():
        instrument(otel, None)
        campaign = client.election("name").start()
        eventually(lambda: gauge(otel, "dlock.held"), {None: 0})
    eventually(lambda: gauge(otel, "dlock.held"), {None: 1})
    client.break_lock("name")
    campaign.stop()
    assert gauge(otel, "dlock.held") == {None: 0}


@pytest.mark.parametrize("label", [lambda name: 1 / 0, lambda name: None], ids=["raises", "None"])
def test_a_faulty_label_fails_no_lock(otel, client, caplog, label):
    instrument(otel, label)
    with client.lock("name"):
        assert gauge(otel, "dlock.held") == {"invalid": 1}
    assert caplog.text.count("the label of 'name'") == 1


def test_a_flush_straight_after_a_release_or_a_close_has_the_hold(otel, client):
    def count():
        return sum(point.count for point in otel.points("dlock.hold.duration"))

    for cycles in range(1, 20):
        with client.lock("name"):
            pass
        assert count() == cycles
    client.lock("name").acquire()
    client.close()
    assert count() == 20


def test_a_failure_has_its_type(otel, client):
    with client.semaphore("name", 1), pytest.raises(dlock.ConflictError):
        client.lock("name").acquire()
    assert otel.spans("dlock.wait", 2)[1].attributes["error.type"] == "ConflictError"
    points = otel.points("dlock.wait.duration")
    assert {point.attributes.get("error.type") for point in points} == {None, "ConflictError"}


def test_a_jobs_wait_counts_from_its_submit_or_its_return(otel, client):
    jobs, pause = client.jobs("name", 1), 0.2
    jobs.submit("work")
    time.sleep(pause)
    start = time.monotonic()
    (take := jobs.take()).__enter__()
    (first,) = otel.points("dlock.job.wait.duration")
    take.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)
    with jobs.take() as job, jobs.claim(job.id, job.grant.token):
        (both,) = otel.points("dlock.job.wait.duration")
    assert (first.sum >= pause - 0.001, both.count) == (True, 2)
    assert both.sum - first.sum <= time.monotonic() - start + 0.001


def test_uninstrument_turns_it_off(otel, client):
    with client.lock("on"):
        dlock.uninstrument()
    with client.lock("off"):
        pass
    client.close()
    for span in otel.spans("dlock.wait", 1) + otel.spans("dlock.hold", 1):
        assert span.attributes["dlock.name"] == "on"


def run(source, url, namespace):
    argv = [sys.executable, "-c", textwrap.dedent(source), url, namespace]
    root = Path(dlock.__file__).parents[1]
    done = subprocess.run(argv, cwd=root, capture_output=True, text=True, timeout=45, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout


def test_opentelemetry_is_not_imported_until_it_is_asked_for(url, namespace):
    source = """
        import sys
        sys.modules["opentelemetry"] = None  # as if not installed, or redis-py would import it
        import redis.asyncio
        del sys.modules["opentelemetry"]

        import dlock, dlock.asyncio
        client = dlock.Client(sys.argv[1], namespace=sys.argv[2])
        with client.lock("name"), client.election("election").lead():
            assert "opentelemetry" not in sys.modules
        sys.modules["opentelemetry"] = None
        try:
            dlock.instrument()
        except ImportError as error:
            with client.lock("name"):
                print(error)
    """
    assert "`otel` extra" in run(source, url, namespace)


@pytest.mark.parametrize(
    "program",
    ["with dlock.Client(url, namespace=name).lock('name'): pass", "asyncio.run(main())"],
    ids=["threads", "asyncio"],
)
def test_a_script_that_ends_at_once_reports_its_hold_to_the_global_provider(
    url, namespace, program
):
    source = f"""
        import asyncio, sys
        import dlock, dlock.asyncio
        from opentelemetry import trace
        from opentelemetry.sdk.trace import TracerProvider, export

        async def main():
            async with dlock.asyncio.Client(url, namespace=name).lock("name"):
                pass

        _, url, name = sys.argv
        provider = TracerProvider()
        provider.add_span_processor(export.BatchSpanProcessor(export.ConsoleSpanExporter()))
        trace.set_tracer_provider(provider)
        dlock.instrument()
        {program}
    """
    assert re.findall(r"dlock\.(?:wait|hold)", run(source, url, namespace)) == [
        "dlock.wait",
        "dlock.hold",
    ]


@pytest.mark.fair
def test_a_wait_is_logged_at_debug_level_only(lock, rival, enqueue, caplog):
    caplog.set_level(logging.DEBUG, "dlock")
    with rival:
        waiter = enqueue(rival, lock.acquire)
    assert waiter.result()
    assert "waiting for 'name'" in caplog.text
    assert {(record.name, record.levelno) for record in caplog.records} == {
        ("dlock", logging.DEBUG)
    }


def test_retries_are_logged_without_the_password(connect, dead_url, caplog):
    caplog.set_level(logging.DEBUG, "dlock")
    with pytest.raises(dlock.UnavailableError):
        connect(dead_url.replace("//", "//:hunter2@")).lock("name").acquire(blocking=False)
    assert "retrying" in caplog.text
    assert "hunter2" not in caplog.text


@pytest.mark.threads
def test_one_holds_export_does_not_wait_for_anothers(otel, client):
    class Meeting(InMemorySpanExporter):
        def export(self, spans):
            if spans[0].name == "dlock.hold":
                met.append(both.wait(PATIENCE))

    both, met = threading.Barrier(2), []
    otel.tracers.add_span_processor(SimpleSpanProcessor(Meeting()))
    for name in "ab":
        with client.lock(name):
            pass
    eventually(lambda: sorted(met), [0, 1])


def test_a_multilock_that_fails_in_an_outage_is_recorded(otel, connect, dead_url):
    with pytest.raises(dlock.UnavailableError):
        connect(dead_url).multilock(["a", "b"]).acquire(timeout=0)
    assert otel.spans("dlock.wait", 1)[0].attributes["error.type"] == "UnavailableError"


def test_a_release_that_fails_has_exported_its_hold(otel, connect, proxy):
    lock = connect(proxy.url, lease=600).lock("name")
    lock.acquire()
    proxy.reject("ERR no")
    with pytest.raises(dlock.UnavailableError):
        lock.release()
    assert [point.count for point in otel.points("dlock.hold.duration")] == [1]
