"""Odd values, limits, and what errors look like."""

import math
import pickle
from datetime import timedelta

import pytest

import dlock
from support.waiting import LONG

WEEK = 7 * 86400
BAD_LEASES = [0, -1, 0.099, WEEK + 1, math.nan, math.inf, timedelta(0), timedelta(days=8)]


def test_bad_values_are_refused_before_any_request(connect, proxy):
    client = connect(proxy.url)
    lock = client.lock("name")
    bad_values = [
        *((connect, {"lease": lease}) for lease in BAD_LEASES),
        *((client.lock, {"name": "name", "lease": lease}) for lease in BAD_LEASES),
        *((client.lock, {"name": name}) for name in ("", "x" * 1025, "é" * 513)),
        *((lock.acquire, {"timeout": t}) for t in (-2, -0.5, math.nan, timedelta(seconds=-2))),
        *((lock.extend, {"seconds": s}) for s in (0, -1, math.nan, math.inf, WEEK + 1)),
        (lock.acquire, {"blocking": False, "timeout": 1}),
        (client.lock, {"name": "name", "owner": ""}),
        (connect, {"server": proxy.url.replace("redis", "http")}),
    ]
    bad_types = [
        *((client.lock, {"name": name}) for name in (b"name", 42, None)),
        (client.lock, {"name": "name", "lease": "10"}),
        (client.lock, {"name": "name", "owner": 42}),
        (client.lock, {"name": "name", "on_lost": "not callable"}),
        (lock.acquire, {"timeout": "1"}),
        (lock.acquire, {"interrupt": object()}),
        (connect, {"lease": "10"}),
        (connect, {"server": 42}),
    ]
    accepted = []
    for error, calls in ((ValueError, bad_values), (TypeError, bad_types)):
        for call, arguments in calls:
            try:
                accepted.append((arguments, call(**arguments)))
            except error:
                continue
    assert accepted == []
    assert proxy.accepted == 0


def test_the_longest_lease(client):
    with client.lock("name", lease=WEEK):
        assert WEEK - LONG < client.lock("name").info().holders[0].expires_in <= WEEK + 0.01


NAMES = [
    *("a", "A", "a ", "a:b", "a:{b}", "{a}", "{", "}", "{}", "}{", "a}", "a}b", "a}c", "%7D"),
    *("*", "?", "[a]", "a\nb", "a\r\nb", "a\0b", "\\", '"', "0", "00", "🔒", "\u00e9", "e\u0301"),
    *("x" * 1024, "x" * 1023 + "y", "é" * 512),
]


def test_different_names_never_meet(connect):
    client, other = connect(), connect()
    for name in NAMES:
        assert client.lock(name).acquire(blocking=False), name
    for name in NAMES:
        assert not other.lock(name).acquire(blocking=False), name
        info = other.lock(name).info()
        assert (info.name, [party.count for party in info.holders]) == (name, [1])


@pytest.mark.threads
def test_odd_names_and_owners_survive_a_hand_off(client, enqueue, fair):
    for odd in ("a b", "}{", "a:b|c,d", "a\r\nb", "a\0b", "🔒", "x" * 200):
        lock, next_up = client.lock(odd), client.lock(odd, fair=fair, owner=odd)
        with lock:
            waiter = enqueue(lock, next_up.acquire)
        assert waiter.result()
        assert lock.info().holders[0].owner.endswith(odd)
        next_up.release()
        assert not lock.locked()


def test_namespaces_never_meet(connect, namespace):
    for suffix, name in (("", "a:b"), (":a", "b"), ("x", "a:b")):
        assert connect(namespace=namespace + suffix).lock(name).acquire(blocking=False)


def test_a_name_is_one_hash(client, server, namespace):
    with client.lock("account:42"):
        key = f"{namespace}:{{account:42}}".encode()
        assert server.keys(namespace) == {key}
        assert server.redis.type(key) == b"hash"
        assert server.redis.pttl(key) > 0


def test_the_family_of_errors():
    also = {
        "NotOwnerError": RuntimeError,
        "DeadlockError": RuntimeError,
        "ClientClosed": RuntimeError,
        "AcquireTimeout": TimeoutError,
    }
    rest = ["LockLostError", "Interrupted", "QueueFull", "ConflictError", "UnavailableError"]
    for name in [*also, *rest]:
        assert issubclass(getattr(dlock, name), dlock.DlockError)
        assert issubclass(getattr(dlock, name), also.get(name, Exception))


def test_errors_name_the_lock_and_pickle(connect, dead_url):
    busy, lock = connect().lock("account:42"), connect().lock("account:42")
    busy.acquire()
    grant = busy.grant
    interrupt = dlock.Interrupt()
    interrupt.set()

    def check(kind, call, **arguments):
        with pytest.raises(kind, match="account:42") as caught:
            call(**arguments)
        copy = pickle.loads(pickle.dumps(caught.value))
        assert (type(copy), str(copy)) == (kind, str(caught.value))

    check(dlock.NotOwnerError, lock.release)
    check(dlock.AcquireTimeout, lock.hold(timeout=0).__enter__)
    check(dlock.Interrupted, lock.acquire, interrupt=interrupt)
    check(dlock.UnavailableError, connect(dead_url).lock("account:42").acquire, timeout=0)
    busy.release()
    check(dlock.LockLostError, grant.check)
    (closed := connect()).close()
    check(dlock.ClientClosed, lambda: closed.lock("account:42").acquire())


def test_a_password_that_would_pass_for_a_port_is_not_printed():
    with pytest.raises(ValueError, match="percent-encode") as caught:
        dlock.Client("redis://:4711/rest@example.invalid")
    assert "4711" not in str(caught.value)


def test_a_number_too_large_for_a_float(client):
    lock, huge = client.lock("name"), 10**400
    assert lock.acquire(timeout=huge)
    for call in (lock.extend, lock.release_after, lambda n: client.lock("name", lease=n)):
        with pytest.raises(ValueError, match="must be from"):
            call(huge)
    with pytest.raises(ValueError, match="permits must be"):
        client.semaphore("name", 10**5000)
    with pytest.raises(ValueError, match="0 or more"):
        lock.acquire(timeout=-huge)
