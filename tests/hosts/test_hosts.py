"""One app and one check, in the real servers and pools that users run. See `app/counter.py`."""

import collections
import contextlib
import http.client
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

import dlock
from support.processes import Service, reserve_port
from support.waiting import PATIENCE, eventually

HERE = Path(__file__).parent
PATH = [Path(dlock.__file__).parents[1], HERE.parent, HERE / "app"]
REQUESTS = 40
WHOLE_RUN = 3 * PATIENCE  # for a host to start and to serve them all


class Trial:
    """A host of `processes` processes, which together serve `at_once` requests at a time.

    Those of several processes are given no more room than that, so each has to take its share.
    """

    def __init__(self, directory, lock, cleanup, monkeypatch):
        self._directory, self._lock = directory, lock
        self._cleanup, self._monkeypatch = cleanup, monkeypatch

    def expect(self, processes, at_once):
        self._processes, self._at_once = processes, at_once
        self._monkeypatch.setenv("COUNTER_AT_ONCE", str(at_once))
        (self._directory / "count").write_text("0")

    def start(self, command, **options):
        return self._cleanup(Service(self._directory, *command.split(), path=PATH, **options))

    def run(self, command):
        """The lines that a program prints."""
        program = self.start(command)
        program.process.wait(WHOLE_RUN)
        return program.log().splitlines()

    def request(self, command, path="/"):
        """The answers of a web server. `{fd}` in its command is the socket to listen on."""
        with reserve_port() as listener:
            listener.listen(REQUESTS)
            address, fd = listener.getsockname(), listener.fileno()
            host = self.start(command.format(fd=fd), pass_fds=[fd])
        deadline = time.monotonic() + WHOLE_RUN
        with ThreadPoolExecutor(self._at_once) as pool:
            return host, list(pool.map(lambda _: get(address, path, deadline), range(REQUESTS)))

    def count(self):
        return int((self._directory / "count").read_text())

    def check(self, host, answers):
        assert (self.count(), collections.Counter(answers)) == (REQUESTS, {"ok": REQUESTS})
        overlapping = (self._directory / "arrivals").read_text().split()[: self._at_once]
        assert len(set(overlapping)) == self._processes
        # Before the host stops, which would release. FastAPI ends a dependency after the answer.
        eventually(self._lock.locked, False)
        assert self._lock.queue_length() == 0
        if host:
            host.stop()
            assert "Traceback" not in host.log()


def get(address, path, deadline):
    """The body, or else what went wrong, so that a failure shows how every request ended."""
    timeout = max(deadline - time.monotonic(), 0.001)
    with contextlib.closing(http.client.HTTPConnection(*address, timeout=timeout)) as connection:
        try:
            connection.request("GET", path, headers={"Connection": "close"})
            response = connection.getresponse()
            return response.read().decode() if response.status == 200 else response.status
        except OSError as error:
            return type(error).__name__


@pytest.fixture
def trial(stage, url, namespace, tmp_path, _cleanup, monkeypatch):
    monkeypatch.setenv("DLOCK_URL", url)
    monkeypatch.setenv("COUNTER_NAMESPACE", namespace)
    client = stage.connect(flavor="threads")
    with client.lock("busy"):
        yield Trial(tmp_path, client.lock("counter"), _cleanup, monkeypatch)


UWSGI = (
    "-m in_uwsgi --master --processes 3 --http-socket fd://{fd} --need-app --die-on-term "
    "--disable-logging --module in_uwsgi:wsgi"
)
if sys.version_info >= (3, 14):
    # The manual asks for this flag if an app takes a lock at import, as ours does. Older Pythons
    # are tested without it, but here a worker can then crash inside the interpreter's own locks.
    UWSGI += " --py-call-uwsgi-fork-hooks"
GUNICORN = "-m gunicorn --bind fd://{fd} --no-control-socket"
UVICORN = "-m uvicorn --fd {fd} --no-access-log"


def test_the_check_fails_without_the_lock(trial):
    trial.expect(processes=3, at_once=3)
    _, answers = trial.request(f"{GUNICORN} --workers 3 --preload counter:wsgi", "/unlocked")
    assert answers == ["ok"] * REQUESTS
    assert trial.count() < REQUESTS


@pytest.mark.parametrize(
    ("options", "at_once"),
    [
        pytest.param("", 3, id="prefork"),  # By default it runs none of Python's fork hooks.
        pytest.param("--threads 4", 12, id="threads"),
        pytest.param("--gevent 4 --gevent-monkey-patch", 12, id="gevent"),
    ],
)
def test_uwsgi(trial, options, at_once):
    trial.expect(processes=3, at_once=at_once)
    trial.check(*trial.request(f"{UWSGI} {options}"))


@pytest.mark.parametrize("preload", ["", "--preload"], ids=["lazy", "preload"])
@pytest.mark.parametrize(
    ("options", "at_once"),
    [
        pytest.param("-k sync", 2, id="sync"),
        pytest.param("-k gthread --threads 4 --worker-connections 4", 8, id="gthread"),
        pytest.param("-k gevent --worker-connections 4", 8, id="gevent"),
    ],
)
def test_gunicorn(trial, options, at_once, preload):
    trial.expect(processes=2, at_once=at_once)
    trial.check(*trial.request(f"{GUNICORN} --workers 2 {options} {preload} counter:wsgi"))


@pytest.mark.parametrize(
    ("route", "loop"),
    [
        ("async", "asyncio"),
        ("async", "uvloop"),
        ("sync", "asyncio"),
        ("sync-dependency", "asyncio"),
        ("async-dependency", "asyncio"),
    ],
)
def test_fastapi(trial, route, loop):
    trial.expect(processes=1, at_once=20)
    trial.check(*trial.request(f"{UVICORN} --loop {loop} in_fastapi:app", f"/{route}"))


@pytest.mark.parametrize("view", ["sync", "async"])
def test_django_under_wsgi(trial, view):
    trial.expect(processes=2, at_once=8)
    options = "--workers 2 --threads 4 --worker-connections 4 --preload"
    trial.check(*trial.request(f"{GUNICORN} {options} in_django:wsgi", f"/{view}"))


@pytest.mark.parametrize("view", ["sync", "async"])
def test_django_under_asgi(trial, view):
    trial.expect(processes=1, at_once=20)
    trial.check(*trial.request(f"{UVICORN} --lifespan off in_django:asgi", f"/{view}"))


@pytest.mark.parametrize(("pool", "processes"), [("prefork", 3), ("threads", 1), ("gevent", 1)])
def test_celery(trial, pool, processes, start_server, monkeypatch):
    monkeypatch.setenv("CELERY_BROKER_URL", start_server().url)
    trial.expect(processes=processes, at_once=3)
    options = f"--pool {pool} --concurrency 3 --without-mingle --without-gossip"
    worker = trial.start(f"-m celery -A in_celery worker {options}")
    trial.check(worker, trial.run(f"-m in_celery {REQUESTS}"))


@pytest.mark.parametrize("method", ["fork", "spawn"])
def test_multiprocessing(trial, method):
    trial.expect(processes=3, at_once=3)
    trial.check(None, trial.run(f"-m in_multiprocessing {method} {REQUESTS}"))
