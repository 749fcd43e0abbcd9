"""Clients of dlock.compat over threads and asyncio, both with the blocking interface."""

import functools
import inspect

import pytest

import dlock.compat
import dlock.compat.asyncio
from dlock.compat import _backend, _queue
from support.actors import Blocking
from support.waiting import LONG, eventually


@pytest.fixture
def compat(flavor):
    return dlock.compat if flavor == "threads" else dlock.compat.asyncio


@pytest.fixture
def adopt(stage, flavor):
    """`adopt(client)` gives a redis-py client the blocking interface, and closes it afterwards."""
    clients = []

    def adopt(client):
        clients.append(client if flavor == "threads" else Blocking(client, stage.loop))
        return clients[-1]

    yield adopt
    for client in clients:
        client.close()


@pytest.fixture
def open_redis(adopt, compat, server):
    return lambda url=server.url, **options: adopt(compat.Redis.from_url(url, **options))


@pytest.fixture
def r(open_redis):
    return open_redis()


@pytest.fixture
def name(namespace):
    return namespace


@pytest.fixture
def new(r, name):
    """`new(**options)` makes a lock object. With its `sleep`, polling would fail the test."""
    return functools.partial(r.lock, name, sleep=LONG, thread_local=False)


@pytest.fixture(autouse=True)
def _long_leases(monkeypatch):
    """A stall of the machine must not cost a waiter its place."""
    monkeypatch.setattr(_backend, "LEASE", LONG)


@pytest.fixture
def no_recheck(monkeypatch):
    """Only a wake-up, an expiry or `sleep` can then end a wait."""
    monkeypatch.setattr(_queue, "RECHECK_INTERVAL", LONG)


@pytest.fixture
def waiting(stage, server, name):
    """`waiting()` counts those in line. The first counts once it waits for the bell."""
    own = stage.connect(server.url, flavor="threads", namespace="dlock")

    def waiting(client=own):
        line, bell = (client.info(f"redis-py:{part}:{name}") for part in ("line", "bell"))
        return len(line.waiters if line else ()) + len(bell.waiters if bell else ())

    return waiting


@pytest.fixture
def line_up(spawn, waiting):
    """`line_up(fn, ...)` is `spawn`, and returns once one more waits."""

    def line_up(fn, *args, **kwargs):
        before = waiting()
        pending = spawn(fn, *args, **kwargs)
        eventually(lambda: pending.done() or waiting() > before)
        assert not pending.done(), f"returned {pending.result()!r} without waiting"
        return pending

    return line_up


@pytest.fixture
def fallbacks(caplog):
    """`fallbacks()` gives the warnings that dlock is not in use."""
    return lambda: [
        record
        for record in caplog.get_records("call")
        if record.levelname == "WARNING" and "falls back" in record.getMessage()
    ]


@pytest.fixture(autouse=True)
def _no_silent_fallback(request, fallbacks):
    """Polling would pass most tests. One that expects it takes `fallbacks`."""
    yield
    if "fallbacks" not in inspect.signature(request.function).parameters:
        assert not fallbacks()
