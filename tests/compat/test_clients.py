"""The clients that it works with, and what happens with the rest."""

import gc
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import fakeredis
import pytest
import redis
import redis.asyncio
from redis.backoff import NoBackoff

import dlock.compat
import dlock.compat.asyncio
from dlock.compat import _backend
from support.topologies import SERVICE, Cluster
from support.waiting import LONG, PATIENCE, eventually


@pytest.fixture
def theirs(flavor):
    return redis if flavor == "threads" else redis.asyncio


@pytest.fixture
def hand_over(connect, name, spawn, waiting, no_recheck):
    """Checks that a release through this client wakes a waiter."""

    def hand_over(client, url, **options):
        observer = connect(url, namespace="dlock")
        with client.lock(name, **options):
            waiter = spawn(client.lock(name, sleep=LONG, **options).acquire)
            eventually(lambda: waiting(observer), 1)
        assert waiter.result()

    return hand_over


def test_importing_dlock_does_not_load_it():
    source = "import dlock, sys; assert 'dlock.compat' not in sys.modules"
    subprocess.run([sys.executable, "-c", source], check=True)


def test_a_plain_client_takes_it_as_lock_class(theirs, compat, adopt, server, hand_over):
    hand_over(adopt(theirs.Redis.from_url(server.url)), server.url, lock_class=compat.Lock)


def test_another_lock_class_is_respected(r, theirs):
    lock = r.lock("name", lock_class=theirs.lock.Lock)
    assert type(getattr(lock, "raw", lock)) is theirs.lock.Lock


def test_sentinel_takes_it_as_redis_class(theirs, compat, adopt, start_server, hand_over):
    primary = start_server()
    watcher = start_server(sentinel=f"sentinel monitor {SERVICE} 127.0.0.1 {primary.port} 1")
    sentinel = theirs.Sentinel([("127.0.0.1", watcher.port)])
    adopt(sentinel.sentinels[0])
    hand_over(adopt(sentinel.master_for(SERVICE, redis_class=compat.Redis)), primary.url)


def test_a_cluster_takes_it_as_lock_class(theirs, compat, adopt, keep, tmp_path, hand_over):
    url = keep(Cluster(tmp_path, replicas=0, node_timeout=30_000)).url
    hand_over(adopt(theirs.RedisCluster.from_url(url)), url, lock_class=compat.Lock)


def test_a_client_of_the_other_kind_is_refused(dead_url):
    with pytest.raises(TypeError, match=r"give it to dlock\.compat\.asyncio\.Lock"):
        dlock.compat.Lock(redis.asyncio.Redis.from_url(dead_url), "name")
    with pytest.raises(TypeError, match=r"give it to dlock\.compat\.Lock"):
        dlock.compat.asyncio.Lock(redis.Redis.from_url(dead_url), "name")


def test_closing_a_client_closes_dlocks_connections_until_the_next_use(open_redis, name, proxy):
    r = open_redis(proxy.url)
    for _ in range(2):
        with r.lock(name) as lock:
            assert not lock.acquire(blocking_timeout=0.05)
        r.close()
        eventually(proxy.connections, 0)


@pytest.mark.threads
def test_threads_that_first_use_a_pool_together_share_one_client(monkeypatch):
    together, stored = threading.Barrier(2), []

    class SlowToStore(dict):
        def __setitem__(self, pool, backend):
            stored.append(backend)
            time.sleep(0.05)  # time for the other thread to find nothing here, if it can look
            super().__setitem__(pool, backend)

    def first_use(client):
        def connect(*args, **options):
            together.wait(PATIENCE)
            return object()

        return _backend.backend_of(client, connect, lambda _: lambda: None)

    monkeypatch.setattr(_backend, "_by_pool", SlowToStore())
    with ThreadPoolExecutor(2) as threads:
        one, other = threads.map(first_use, [mock.Mock()] * 2)
    assert [one] == [other] == stored


def test_a_dropped_pool_takes_dlocks_connections_along(
    theirs, compat, flavor, stage, r, name, proxy
):
    def in_a_thread():
        with theirs.Redis.from_url(proxy.url) as client, compat.Lock(client, name):
            assert proxy.connections() == 2

    async def in_a_task():
        async with theirs.Redis.from_url(proxy.url) as client, compat.Lock(client, name):
            assert proxy.connections() == 2

    r.lock(name)  # redis-py keeps the first client for good, with its scripts
    in_a_thread() if flavor == "threads" else stage.loop.run(in_a_task())
    eventually(lambda: (gc.collect(), proxy.connections())[1], 0)


@pytest.mark.parametrize("rights", ["~test-* allchannels", "~* resetchannels"])
def test_without_dlocks_rights_it_polls_and_warns_once(
    rights, start_server, open_redis, name, spawn, fallbacks
):
    server = start_server()
    server.redis.execute_command(f"ACL SETUSER app on >secret +@all {rights}")
    r = open_redis(server.url, username="app", password="secret")
    with r.lock(name):
        waiter = spawn((lock := r.lock(name, sleep=0.01, thread_local=False)).acquire)
        eventually(fallbacks)
        assert not r.lock(name, sleep=0.01).acquire(blocking_timeout=0.05)
    assert waiter.result()
    lock.release()
    assert len(fallbacks()) == 1


def test_it_lines_up_again_after_a_failure(
    start_server, open_redis, name, hand_over, monkeypatch, fallbacks
):
    monkeypatch.setattr(_backend, "RETRY_AFTER", 0)
    server = start_server()
    server.redis.execute_command("ACL SETUSER app on >secret +@all allchannels ~test-*")
    r = open_redis(server.url, username="app", password="secret")
    with r.lock(name):
        server.redis.execute_command("ACL SETUSER app allkeys")
    hand_over(r, server.url)
    assert len(fallbacks()) == 1


def test_an_outage_raises_redis_pys_error(theirs, open_redis, dead_url, fallbacks):
    r = open_redis(dead_url, retry=theirs.retry.Retry(NoBackoff(), 0))
    with pytest.raises(redis.ConnectionError):
        r.lock("name").acquire()


def test_a_mock_client_is_left_to_redis_py(fallbacks):
    class Lock(dlock.compat.Lock):
        lua_release = lua_extend = lua_reacquire = None  # or the mock's would stay on the class

    client = mock.MagicMock()
    client.set.side_effect = [False, True]
    with Lock(client, "name", sleep=0):
        assert client.set.call_count == 2
    assert len(fallbacks()) == 1


def test_fakeredis_works(compat, flavor, adopt, name):
    kind = fakeredis.FakeRedis if flavor == "threads" else fakeredis.FakeAsyncRedis
    client = adopt(kind(server=fakeredis.FakeServer()))
    with client.lock(name, lock_class=compat.Lock) as lock:
        assert not lock.acquire(blocking_timeout=0.05)
    assert not lock.locked()
