"""Limits too far off to reach honestly. These tests alone look inside the library."""

import json
import re

import pytest

import dlock

pytestmark = [pytest.mark.threads, pytest.mark.fair]


def test_the_most_holds(lock):
    lock.acquire()
    lock.grant._entry.count = 2**31 - 2
    lock.acquire()
    with pytest.raises(OverflowError):
        lock.acquire()
    assert lock.hold_count == lock.info().holders[0].count == 2**31 - 1


def test_the_most_waiters(lock, rival, enqueue):
    assert lock._options.room == 100_000
    lock._options.room = 2
    with rival:
        waiters = [enqueue(rival, lambda: lock.acquire() and lock.release()) for _ in range(2)]
        with pytest.raises(dlock.QueueFull, match="name"):
            lock.acquire()
        assert (lock.acquire(blocking=False), rival.queue_length()) == (False, 2)
    for waiter in waiters:
        waiter.result()


def test_a_newer_format_is_left_alone(lock, server, namespace):
    key = f"{namespace}:{{name}}"
    server.redis.hset(key, "state", json.dumps({"dlock": 1000}))
    before = server.redis.dump(key)
    with pytest.raises(dlock.ConflictError, match="newer format"):
        lock.acquire()
    assert server.redis.dump(key) == before


def test_the_thin_form_is_stored_as_it_always_was(client, server, namespace):
    def stored():
        return server.redis.hgetall(f"{namespace}:{{name}}")

    with client.lock("name", fair=True, lease=5) as grant:
        held = stored()
    start = b'{"dlock":1,"last":"%d"' % grant.token
    take = rb',"thin":\{"thin":"take","id":"\w+\.\d+","lease":5000,"seq":1,"entry":\{.*\}\}\}'
    assert re.fullmatch(re.escape(start) + take, held[b"state"])
    assert stored() == {b"state": start + b"}"}
