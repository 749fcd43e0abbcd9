"""Making a client, from each kind of server argument, and closing it."""

import asyncio

import pytest
import redis
import redis.asyncio
from redis.backoff import NoBackoff

import dlock
from support.waiting import STEADY, eventually, throughout


def hand_over(client, enqueue, name="naïve 🔒"):
    lock = client.lock(name, fair=True)
    with lock as grant, lock:
        waiter = enqueue(lock, lambda: lock.acquire() and lock.token)
        assert (lock.info().name, lock.info().holders[0].count) == (name, 2)
    assert waiter.result() > grant.token


def test_making_a_client_and_looking_at_it_do_no_io(connect, proxy):
    with connect(proxy.url) as client:
        lock = client.lock("name")
        assert (lock.owned(), lock.hold_count, lock.token, lock.grant) == (False, 0, None, None)
    assert proxy.accepted == 0


def test_the_default_server_comes_from_the_environment(connect, url, monkeypatch):
    connect().lock("name").acquire()
    monkeypatch.setenv("DLOCK_URL", url)
    assert connect(None).lock("name").locked()
    monkeypatch.setenv("REDIS_URL", url)
    monkeypatch.delenv("DLOCK_URL")
    assert connect(None).lock("name").locked()


def test_the_valkey_scheme_and_database_numbers(connect, server, enqueue):
    connect().lock("name").acquire()
    assert connect(server.url.replace("redis", "valkey")).lock("name").locked()
    hand_over(connect(f"{server.url}/3"), enqueue, "name")


def test_a_unix_socket(connect, start_server, enqueue, tmp_path_factory):
    path = tmp_path_factory.mktemp("u") / "s"
    start_server(unixsocket=path)
    hand_over(connect(f"unix://{path}"), enqueue)


def test_memory_servers_are_shared_by_name(connect, namespace, enqueue):
    url = f"memory://{namespace}"
    hand_over(connect(url), enqueue, "name")
    assert not connect(url, flavor="threads").lock("name").acquire(timeout=0.01)
    assert not connect(f"{url}-other").lock("name").locked()


def test_leases_on_a_memory_server(connect, namespace):
    one, other = (connect(f"memory://{namespace}") for _ in range(2))
    with one.lock("renewed", lease=STEADY):
        one.lock("left", lease=0.2, renew=False).acquire()
        assert other.lock("left").acquire()
        assert not other.lock("renewed").acquire(timeout=STEADY)


@pytest.fixture
def users_redis(flavor, stage):
    """The redis-py package of this flavor, and a way to call its clients."""
    if flavor == "threads":
        return redis, lambda call: call()
    return redis.asyncio, stage.loop.call


SETTINGS = {
    "default": {},
    "decoding": {"decode_responses": True, "encoding": "latin-1"},
    "resp2": {"protocol": 2},
    "resp3": {"protocol": 3, "decode_responses": True},
    "one connection": {"max_connections": 1, "single_connection_client": True},
    "health checks": {"health_check_interval": 30, "db": 2, "client_name": "app"},
    "no socket timeout": {"socket_timeout": None},
}


@pytest.mark.parametrize("settings", SETTINGS.values(), ids=SETTINGS)
def test_a_users_client_works_and_is_left_as_it_was(
    connect, users_redis, server, enqueue, namespace, settings
):
    package, call = users_redis
    theirs = package.Redis(host="127.0.0.1", port=server.port, **settings)
    connection, before = call(theirs.client_id), dict(theirs.connection_pool.connection_kwargs)
    with connect(theirs) as client:
        hand_over(client, enqueue)
        assert len(call(lambda: theirs.keys(f"{namespace}*".encode()))) == 1
    assert theirs.connection_pool.connection_kwargs == before
    assert call(theirs.client_id) == connection
    call(getattr(theirs, "aclose", theirs.close))


def test_a_wait_outlasts_the_users_socket_timeout_and_pool(connect, users_redis, server, enqueue):
    package, _ = users_redis
    pool = package.BlockingConnectionPool.from_url(
        server.url, max_connections=1, socket_timeout=0.2
    )
    lock = connect(package.Redis(connection_pool=pool)).lock("name")
    with lock:
        waiter = enqueue(lock, lock.acquire)
        throughout(0.5, lambda: not waiter.done())
    assert waiter.result()


def test_the_users_retries_neither_repeat_nor_delay_a_request(connect, users_redis, proxy):
    package, _ = users_redis
    retry = package.retry.Retry(NoBackoff(), 10**6)
    lock = connect(package.Redis(host="127.0.0.1", port=proxy.port, retry=retry)).lock("name")
    with lock:
        proxy.drop_reply()
        with lock:
            assert lock.info().holders[0].count == 2
    proxy.blackhole()
    with pytest.raises(dlock.UnavailableError):
        lock.acquire(timeout=0.05)


def test_close_releases_holds_and_fails_waiters(connect, client, actor, enqueue, rival, fair):
    mine, busy = client.lock("name", fair=fair), connect().lock("busy")
    with busy:
        mine.acquire()
        mine.acquire()
        grant = mine.grant
        actor()(client.lock("elsewhere").acquire)
        successor = enqueue(rival, rival.acquire)
        waiter = enqueue(busy, client.lock("busy", fair=fair).acquire)
        client.close()
        assert (grant.valid, grant.lost.is_set(), mine.owned()) == (False, True, False)
        with pytest.raises(dlock.ClientClosed):
            waiter.result()
        assert busy.queue_length() == 0
    assert successor.result()
    assert not connect().lock("elsewhere").locked()


def test_a_closed_client_refuses_calls(connect):
    with connect() as client:
        lock = client.lock("name")
        lock.acquire()
    client.close()
    for call in (lock.acquire, lock.locked, lock.info, lock.queue_length):
        with pytest.raises(dlock.ClientClosed):
            call()


def test_close_leaves_a_hold_that_another_process_is_to_release(connect):
    with connect() as client:
        client.lock("kept", owner="job-42", renew=False).acquire()
        client.lock("renewed", owner="job-42").acquire()
        client.lock("anonymous", renew=False).acquire()
    other = connect()
    assert [n for n in ("kept", "renewed", "anonymous") if other.lock(n).locked()] == ["kept"]
    other.lock("kept", owner="job-42").release()
    assert not other.lock("kept").locked()


@pytest.mark.nonfair
def test_close_during_an_acquire_leaves_no_hold(connect, proxy, rival, spawn):
    client, trap = connect(proxy.url), proxy.hold_reply()
    lock = client.lock("name")
    acquiring = spawn(lock.acquire)
    trap.wait()
    closing = spawn(client.close)
    eventually(lambda: isinstance(spawn(lock.locked).exception(), dlock.ClientClosed))
    trap.deliver()
    closing.result()
    with pytest.raises(dlock.ClientClosed):
        acquiring.result()
    eventually(rival.locked, False)


def test_close_does_not_wait_for_a_silent_server(connect, proxy, spawn):
    client = connect(proxy.url)
    for n in range(20):
        client.lock(str(n)).acquire()
    proxy.blackhole()
    spawn(client.close).result()


def test_on_lost_may_close_the_client(client, connect, flavor):
    def close(_):
        return client.close() if flavor == "threads" else asyncio.ensure_future(client.raw.aclose())

    client.lock("other").acquire()
    client.lock("name", lease=0.2, renew=False, on_lost=close).acquire()
    eventually(connect().lock("other").locked, False)
