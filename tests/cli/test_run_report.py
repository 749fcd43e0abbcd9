"""The words of `dlock run --verbose`, in this process."""

import os
import re
import signal
import socket
import threading

import pytest

from dlock.cli.run import _report
from dlock.cli.run._report import Report

pytestmark = pytest.mark.threads

HOLDER = rf"web\\x1b\\n:{os.getpid()}"


@pytest.fixture
def said(capfd):
    """The lines so far, without their common start."""
    return lambda: capfd.readouterr().err.replace("dlock: 'a': ", "").splitlines()


@pytest.fixture
def why(said, monkeypatch):
    """Why a run on another host gave up, where this one's name is not fit to print."""
    monkeypatch.setattr(socket, "gethostname", lambda: "web\x1b\n")
    monkeypatch.setattr(_report, "_QUERY_TIMEOUT", None)

    def why(lock):
        with monkeypatch.context() as patch:
            patch.setattr(socket, "gethostname", lambda: "elsewhere")
            Report(lock, verbose=True).gave_up()
        (line,) = said()
        return re.fullmatch(r"gave up after \S+, (.*)", line)[1]

    return why


def test_the_holder_and_the_queue(why, client, enqueue):
    lock = client.lock("a", fair=True)
    assert why(lock) == "with no holder now"
    lock.acquire()
    enqueue(lock, lock.acquire)
    assert re.fullmatch(rf"held by {HOLDER} for \S+, 1 in line", why(lock))


def test_a_cooldown(why, client):
    lock = client.lock("a")
    lock.acquire()
    lock.release_after(3.5 * 86400)
    assert re.fullmatch(rf"cooling down after {HOLDER}, 3d12h left", why(lock))


def test_a_gates_limits(why, client):
    gate = client.gate("a", None)
    gate.configure(rate=(1, 3600))
    assert why(gate).startswith("limited to 1/1h")
    gate.configure(permits=0)
    assert why(gate).startswith("paused")


def test_a_run_does_not_name_itself_as_the_holder(client):
    with (lock := client.lock("a")):
        assert _report.why_busy(lock, queued=True) == ""


def test_giving_up_does_not_wait_for_a_silent_server(said, monkeypatch):
    answered = threading.Event()

    class Silent:
        name = "a"

    monkeypatch.setattr(_report, "why_busy", lambda lock, queued: answered.wait())
    monkeypatch.setattr(_report, "_QUERY_TIMEOUT", 0)
    Report(Silent(), verbose=True).gave_up()
    answered.set()
    assert re.fullmatch(r"gave up after \S+", *said())


def test_signals_are_named(said, client):
    report = Report(client.lock("a"), verbose=True)
    report.ran(-signal.SIGKILL, 90)
    report.ran(-40, 1)
    report.interrupted(signal.SIGTERM)
    killed, nameless, interrupted = said()
    assert killed == "the command died of SIGKILL after 1m30s"
    assert nameless == "the command died of signal 40 after 1.0s"
    assert interrupted.startswith("SIGTERM ended the wait after")
