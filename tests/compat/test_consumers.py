"""What the libraries that use redis-py's Lock rely on."""

import threading
import uuid

import pytest
import redis
from django_redis.cache import RedisCache
from kombu.transport.redis import PrefixedStrictRedis

import dlock.compat
from support.waiting import LONG, eventually


class Key(str):
    pass


def test_it_is_not_reentrant(new):
    with new() as lock:
        assert not lock.acquire(blocking=False)
        assert not lock.acquire(blocking_timeout=0.05)
        assert lock.owned()


def test_another_thread_may_release(new, actor, line_up, no_recheck):
    lock = new(thread_local=False)
    (taker := actor())(lock.acquire)
    taker.end()
    waiter = line_up(lock.acquire)
    lock.release()
    assert waiter.result()
    assert lock.owned()


def test_the_token_is_the_keys_value_and_a_uuid4(new, name, server):
    with new() as lock:
        assert server.redis.get(name) == lock.local.token
        assert uuid.UUID(lock.local.token.decode()).version == 4


def test_a_holder_with_its_own_token_wakes_waiters(new, name, server, line_up, no_recheck):
    (holder := new()).acquire(token="mine")
    assert server.redis.get(name) == b"mine"
    waiter = line_up(new().acquire)
    holder.release()
    assert waiter.result()


def test_a_release_that_failed_can_be_repeated(new, line_up, no_recheck):
    def fail(token):
        raise redis.ConnectionError

    (lock := new()).acquire()
    waiter = line_up(new().acquire)
    attributes = vars(getattr(lock, "raw", lock))
    attributes["do_release"] = fail
    with pytest.raises(redis.ConnectionError):
        lock.release()
    del attributes["do_release"]
    if not lock.owned():
        lock.do_release(lock.redis.get(lock.name))  # older versions forget the token
    else:
        lock.release()
    assert waiter.result()


@pytest.mark.threads
def test_lua_extend_may_be_replaced(open_redis, name):
    client = open_redis(decode_responses=True)
    with client.lock(name, timeout=LONG) as lock:
        lock.lua_extend = client.register_script("return redis.call('pexpire', KEYS[1], ARGV[2])")
        lock.extend(LONG / 2)
        assert 0 < client.ttl(name) <= LONG / 2
        assert not client.lock(name).acquire(blocking_timeout=0.05)


@pytest.mark.parametrize(
    ("held", "wanted"),
    [
        ("é{a}".encode(), Key("é{a}")),
        (b"\xff\x00", memoryview(b"\xff\x00")),
        ("long" * 500, b"long" * 500),
        (7, "7"),
        ("", b""),
    ],
    ids=["str subclass", "not UTF-8", "long", "number", "empty"],
)
def test_every_spelling_of_a_key_has_one_line(
    held, wanted, open_redis, start_server, connect, spawn, no_recheck
):
    url = start_server().url
    r, observer = open_redis(url), connect(url, namespace="dlock")
    with r.lock(held):
        waiter = spawn(r.lock(wanted, sleep=LONG).acquire)
        eventually(lambda: any(info.waiters for info in observer.infos("redis-py:bell*")))
    assert waiter.result()


@pytest.mark.threads
def test_each_of_kombus_prefixes_has_its_own_line(adopt, name, server, line_up, no_recheck):
    def lock(prefix):
        client = adopt(PrefixedStrictRedis("127.0.0.1", server.port, global_keyprefix=prefix))
        return client.lock(name[4:], sleep=LONG, lock_class=dlock.compat.Lock)

    with lock(name[:4]):
        assert server.redis.exists(name)
        waiter = line_up(lock(name[:4]).acquire)
        assert lock("other").acquire(blocking=False)
    assert waiter.result()


def django_cache(url):
    options = {"REDIS_CLIENT_CLASS": "dlock.compat.Redis"}
    return RedisCache(url, {"OPTIONS": options, "KEY_FUNCTION": lambda key, *_: key})


@pytest.fixture
def django_settings(monkeypatch):
    """Empty ones, since configuring Django's own would last for the whole process."""
    for module in "cache", "pool", "client.default":
        monkeypatch.setattr(f"django_redis.{module}.settings", object())


def test_django_redis_needs_one_setting(django_settings, name, server, line_up, no_recheck):
    with django_cache(server.url).lock(name, timeout=LONG) as lock:
        assert isinstance(lock, dlock.compat.Lock)
        waiter = line_up(django_cache(server.url).lock(name, sleep=LONG).acquire)
    assert waiter.result()


def test_clients_of_one_pool_share_connections_and_threads(compat, adopt, open_redis, proxy, name):
    pool, threads = open_redis(proxy.url).connection_pool, set(threading.enumerate())
    for _ in range(20):
        with adopt(compat.Redis(connection_pool=pool)).lock(name):
            pass
    assert proxy.connections() == 2  # redis-py's and dlock's
    assert len(set(threading.enumerate()) - threads) < 5


@pytest.mark.threads
def test_a_forked_child_waits_in_the_same_line(new, name, worker, waiting, no_recheck):
    (parent := worker())(
        """
        import dlock.compat
        dlock.compat._queue.RECHECK_INTERVAL = sleep
        lock = dlock.compat.Redis.from_url(url).lock(name, sleep=sleep)
        lock.acquire()
        assert not lock.acquire(blocking_timeout=0.05)
        lock.release()
        """,
        name=name,
        sleep=LONG,
    )
    with new():
        child = parent.start("fork(lock.acquire)")
        eventually(waiting, 1)
    assert child.result()
    assert parent("lock.locked(), lock.owned()") == (True, False)
