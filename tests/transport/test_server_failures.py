"""A server that is down, silent, restarted, full, forbidding, or holding someone else's data."""

import traceback

import pytest
import redis

import dlock
from support.waiting import LONG, SLACK, STEADY, eventually, takes, throughout

SECRET = "s3cret-word"


def with_login(url, user, password):
    return url.replace("//", f"//{user}:{password}@")


def refusal(call, reason):
    """A refusal comes at once, not after a lease of retries, and names its cause."""
    with takes(), pytest.raises(dlock.UnavailableError, match=f"(?i){reason}") as caught:
        call()
    assert isinstance(caught.value.__cause__, redis.RedisError)
    assert SECRET not in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("fault", ["down", "silent"])
def test_a_timeout_covers_an_outage(connect, start_server, fault):
    server = start_server()
    used, fresh = connect(server.url).lock("used"), connect(server.url).lock("fresh")
    with used:
        pass
    server.kill() if fault == "down" else server.pause()
    for lock in (used, fresh):
        with takes(0.2, 1.2 + SLACK), pytest.raises(dlock.UnavailableError) as caught:
            lock.acquire(timeout=0.2)
        assert caught.value.__cause__
        assert not lock.owned()
    server.start() if fault == "down" else server.resume()
    for lock in (used, fresh):
        assert lock.acquire(timeout=LONG / 10)
        lock.release()
        eventually(lock.locked, False)  # The failed attempt may have run late, and is undone.


def test_a_server_never_reached_is_an_error_after_a_second(connect, dead_url):
    client = connect(with_login(dead_url, "user", SECRET))
    assert SECRET not in repr(client) + repr(client.lock("name"))
    with takes(at_most=1 + SLACK):
        refusal(client.lock("name").acquire, "connect")


def test_without_a_timeout_a_request_is_retried_for_a_lease(connect, proxy):
    lock = connect(proxy.url, lease=STEADY).lock("name")
    assert not lock.locked()
    proxy.refuse()
    with takes(STEADY * 0.9, STEADY + 1 + SLACK), pytest.raises(dlock.UnavailableError):
        lock.acquire()


def test_an_interrupt_ends_a_wait_for_the_server(connect, proxy, spawn):
    lock, interrupt = connect(proxy.url).lock("name"), dlock.Interrupt()
    assert not lock.locked()
    proxy.refuse()
    before = proxy.accepted
    waiter = spawn(lock.acquire, interrupt=interrupt)
    eventually(lambda: proxy.accepted > before)
    interrupt.set()
    with pytest.raises(dlock.Interrupted):
        waiter.result()


def test_a_wiped_server_tells_the_holder_and_serves_the_waiter(
    connect, start_server, enqueue, fair
):
    server = start_server()
    holder, other = (connect(server.url).lock("name", fair=fair) for _ in range(2))
    holder.acquire()
    grant = holder.grant
    waiter = enqueue(holder, lambda: other.acquire() and other.token)
    eventually(lambda: len(server.redis.pubsub_channels()), 2)
    server.restart()
    assert waiter.result() > grant.token
    eventually(grant.lost.is_set)


@pytest.mark.fair
def test_a_restart_that_keeps_the_data_keeps_the_hold(connect, start_server, enqueue, fair):
    server = start_server(appendonly="yes", appendfsync="always")
    holder, other = (connect(server.url).lock("name", fair=fair) for _ in range(2))
    with holder as grant:
        waiter = enqueue(holder, other.acquire)
        server.restart()
        holder.extend()
        assert grant.valid
        assert not waiter.done()
    assert waiter.result()


def test_passwords(connect, start_server):
    server = start_server(requirepass=SECRET)
    for url in (server.url, with_login(server.url, "", SECRET + "-not")):
        refusal(connect(url).lock("name").acquire, "auth|password")
    assert connect(with_login(server.url, "", SECRET)).lock("name").acquire()


@pytest.fixture
def restricted(start_server):
    server = start_server()

    def login(*rules):
        server.redis.execute_command("ACL SETUSER app on", f">{SECRET}", "resetchannels", *rules)
        return with_login(server.url, "app", SECRET)

    return server, login


@pytest.mark.parametrize("rules", ["~* &* +@all -@scripting", "~other:* &* +@all"])
def test_no_right_to_scripts_or_keys(connect, restricted, rules):
    server, login = restricted
    refusal(connect(login(*rules.split())).lock("name").acquire, "permission|NOPERM")
    assert server.redis.dbsize() == 0


@pytest.mark.fair
def test_no_right_to_channels(connect, restricted, enqueue, fair):
    server, login = restricted
    lock = connect(login("~*", "+@all")).lock("name", fair=fair)
    other = connect(server.url, lease=STEADY).lock("name", fair=fair)
    with other:
        assert not lock.acquire(blocking=False)
        refusal(lock.acquire, "channel")
        assert other.queue_length() == 0
    # It cannot publish either, and that must not leave its release half made.
    with lock:
        waiter = enqueue(other, other.acquire)
    assert waiter.result()


@pytest.mark.fair
def test_a_full_server_refuses_new_holds_and_serves_old_ones(connect, start_server, namespace):
    server = start_server()
    client = connect(server.url)
    held = client.lock("held", lease=STEADY)
    with held as grant:
        before = server.keys(namespace)
        server.redis.config_set("maxmemory", 1)
        refusal(client.lock("new").acquire, "memory")
        assert server.keys(namespace) == before
        throughout(1.1 * STEADY, lambda: grant.valid)
    assert not held.locked()


@pytest.mark.parametrize("write", [["SET", "x"], ["RPUSH", "x"], ["HSET", "field", "x"]], ids=str)
def test_foreign_data_is_left_alone(client, server, namespace, write):
    key, lock = f"{namespace}:{{name}}", client.lock("name")
    server.redis.execute_command(write[0], key, *write[1:])
    before = server.redis.dump(key)
    for call in (lock.acquire, lock.locked, lock.info):
        with pytest.raises(dlock.ConflictError, match="name"):
            call()
    assert (server.redis.dump(key), server.redis.ttl(key)) == (before, -1)
