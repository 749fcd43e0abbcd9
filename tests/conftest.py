"""Fixtures shared by all tests.

A test is plain blocking code. Asking for `connect`, `client` or `worker` runs it over threads and
over asyncio, and asking for `fair` or `lock` runs it fair and nonfair:

    def test_release_lets_the_next_one_in(lock, spawn):
        with lock:
            waiter = spawn(lock.acquire)  # another thread, or another task
            eventually(lock.queue_length, 1)
        assert waiter.result()

The marks `threads`, `aio`, `fair` and `nonfair` pin a dimension that cannot matter. Leases are
`LONG` unless a test says otherwise, so nothing passes just because something expired.
An `async def` test runs on a loop, with `aclient` as its client.
"""

import asyncio
import contextlib
import functools
import inspect
import os
import uuid

import pytest

from support.actors import FLAVORS, Stage
from support.processes import reserve_port
from support.proxy import Proxy
from support.server import Server
from support.topologies import Cluster, Sentinels
from support.waiting import LONG, eventually
from support.worker import Worker

TOPOLOGY = os.environ.get("DLOCK_TEST_TOPOLOGY", "standalone")

MARKS = {
    "threads": "run over the threaded client only",
    "aio": "run over the asyncio client only",
    "fair": "run with fair=True only",
    "nonfair": "run with fair=False only",
    "standalone": "needs one plain server, rather than whatever is behind the url fixture",
    "since": "in tests/released, run against the given release and the later ones",
    "before": "in tests/released, run against the releases that precede the given one",
}


def pytest_configure(config):
    if TOPOLOGY not in (known := ("standalone", "sentinel", "cluster", "container")):
        raise pytest.UsageError(f"DLOCK_TEST_TOPOLOGY must be one of {', '.join(known)}")
    for name, meaning in MARKS.items():
        config.addinivalue_line("markers", f"{name}: {meaning}")


def pytest_generate_tests(metafunc):
    def vary(fixture, **choices):
        if fixture in metafunc.fixturenames:
            pinned = [p for m, p in choices.items() if metafunc.definition.get_closest_marker(m)]
            metafunc.parametrize(fixture, pinned or list(choices.values()))

    vary("flavor", threads=FLAVORS[0], aio=FLAVORS[1])
    vary("fair", fair=pytest.param(True, id="fair"), nonfair=pytest.param(False, id="nonfair"))


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        if {"server", "start_server"} & set(getattr(item, "fixturenames", ())):
            item.add_marker("standalone")
    if TOPOLOGY != "standalone":
        items[:] = [item for item in items if not item.get_closest_marker("standalone")]


@pytest.hookimpl(tryfirst=True)
def pytest_pyfunc_call(pyfuncitem):
    if not inspect.iscoroutinefunction(test := pyfuncitem.obj):
        return None
    arguments = {name: pyfuncitem.funcargs[name] for name in inspect.signature(test).parameters}
    stage = pyfuncitem.funcargs.get("stage")
    if stage:
        stage.loop.call(lambda: test(**arguments))
    else:
        asyncio.run(test(**arguments))
    return True


@pytest.fixture(scope="session")
def dead_url():
    """A port of ours on which nothing listens."""
    with reserve_port() as sock:
        yield f"redis://127.0.0.1:{sock.getsockname()[1]}"


@pytest.fixture(scope="session", autouse=True)
def _no_default_server(dead_url):
    """Keep a client made without a URL away from the developer's own Redis and namespace."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("DLOCK_URL", dead_url)
        patch.setenv("REDIS_URL", dead_url)
        patch.delenv("DLOCK_NAMESPACE", raising=False)
        yield


@pytest.fixture(scope="session")
def _shared_server(tmp_path_factory):
    with contextlib.closing(Server(tmp_path_factory.mktemp("server"))) as server:
        yield server


@pytest.fixture(scope="session")
def url(request, tmp_path_factory):
    """Where clients connect. Tests not marked `standalone` must pass on any topology put here."""
    if TOPOLOGY == "standalone":
        yield request.getfixturevalue("_shared_server").url
    elif TOPOLOGY == "container":
        from testcontainers.community.redis import RedisContainer

        with RedisContainer(os.environ.get("DLOCK_TEST_IMAGE", "redis:8")) as box:
            yield f"redis://{box.get_container_host_ip()}:{box.get_exposed_port(6379)}"
    else:
        # Patient, so that a busy machine does not set off a failover.
        build = {
            "sentinel": functools.partial(Sentinels, down_after=30_000),
            "cluster": functools.partial(Cluster, node_timeout=30_000),
        }[TOPOLOGY]
        with contextlib.closing(build(tmp_path_factory.mktemp(TOPOLOGY))) as group:
            yield group.url


@pytest.fixture
def server(_shared_server):
    """The server behind `url`, to look into. Tests that harm a server use `start_server`."""
    return _shared_server


@pytest.fixture
def _cleanup():
    """Closes servers and proxies, after the clients that use them."""
    with contextlib.ExitStack() as stack:
        yield lambda thing: stack.enter_context(contextlib.closing(thing))


@pytest.fixture
def keep(_cleanup):
    """`keep(Cluster(tmp_path))` has it closed after the test."""
    return _cleanup


@pytest.fixture
def start_server(_cleanup, tmp_path_factory):
    """`start_server(maxmemory="2mb")` gives a private server to pause, kill or restart."""
    return lambda **config: _cleanup(Server(tmp_path_factory.mktemp("server"), **config))


@pytest.fixture
def start_proxy(_cleanup, server):
    return lambda target=server: _cleanup(Proxy(target.port))


@pytest.fixture
def proxy(start_proxy):
    """Faults for the clients made by `connect(proxy.url)`."""
    return start_proxy()


@pytest.fixture
def namespace():
    return f"test-{uuid.uuid4().hex[:12]}"


@pytest.fixture
def stage(url, namespace, _cleanup):
    with contextlib.closing(Stage(url, namespace=namespace, lease=LONG)) as stage:
        yield stage


@pytest.fixture
def connect(stage, flavor):
    """`connect(server=url, **options)` makes a client, which is closed after the test."""
    return functools.partial(stage.connect, flavor=flavor)


@pytest.fixture
def client(connect):
    return connect()


@pytest.fixture
def aclient(stage):
    return stage.connect(flavor="asyncio").raw


@pytest.fixture
def lock(client, fair):
    return client.lock("name", fair=fair)


@pytest.fixture
def rival(stage, fair):
    """The same lock as `lock`, through a threaded client of its own that meets no faults."""
    return stage.connect(flavor="threads").lock("name", fair=fair)


@pytest.fixture
def actor(stage):
    """`actor()` makes another owner, for several calls in turn."""
    return stage.actor


@pytest.fixture
def spawn(stage):
    """`spawn(fn, ...)` starts one call as another owner, and returns its future."""
    return stage.spawn


@pytest.fixture
def enqueue(stage):
    """`enqueue(lock, fn, ...)` is `spawn`, and returns once the queue of `lock` is one longer."""

    def enqueue(watched, fn, *args, **kwargs):
        before = watched.queue_length()
        pending = stage.spawn(fn, *args, **kwargs)
        eventually(lambda: pending.done() or watched.queue_length() > before)
        assert not pending.done(), f"returned {pending.result()!r} without waiting"
        return pending

    return enqueue


@pytest.fixture
def worker(_cleanup, url, namespace, flavor, tmp_path_factory):
    """`worker()` starts a process with a `client` of its own."""

    def start(server=url, flavor=flavor):
        errors = tmp_path_factory.mktemp("worker") / "stderr"
        return _cleanup(Worker(server, namespace, flavor, errors))

    return start
