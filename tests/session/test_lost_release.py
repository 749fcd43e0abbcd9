"""A release is not confirmed by replicas, so a failover can bring the hold back."""

import pytest

from support.waiting import STEADY


@pytest.fixture
def revive(server, namespace):
    def revive(lock):
        """Takes and releases the lock, and has Redis forget the release. Returns the token."""
        with lock as grant:
            (key,) = server.keys(namespace)
            held = server.redis.dump(key)
        server.redis.restore(key, 60_000, held, replace=True)
        return grant.token

    return revive


def test_its_owner_gets_a_new_token(client, fair, revive):
    lock = client.lock("name", fair=fair, lease=STEADY)
    before = revive(lock)
    with lock as grant:
        assert grant.token > before
        assert [holder.count for holder in lock.info().holders] == [1]


def test_its_owner_finds_it_busy_like_anyone_else(lock, revive):
    revive(lock)
    assert not lock.acquire(blocking=False)
    assert ([holder.count for holder in lock.info().holders], lock.queue_length()) == ([1], 0)
