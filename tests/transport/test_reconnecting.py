"""Connections that go to the wrong server, are refused, are dropped, or whose login changes."""

import asyncio
import contextlib
import re
import time
from pathlib import Path

import pytest
import redis
import redis.asyncio

import dlock
from support import tour
from support.elections import Watcher
from support.topologies import Cluster, Replicated, say
from support.tour import pair
from support.waiting import PATIENCE, STEADY, eventually, throughout


@pytest.mark.parametrize("info", [True, False], ids=["with INFO", "without"])
def test_a_failover_behind_one_address(keep, tmp_path, start_proxy, stage, namespace, info):
    old, new = keep(Replicated(tmp_path)).nodes
    for node in () if info else (old, new):
        say(node, "ACL", "SETUSER", "default", "-info")
    proxy = start_proxy(old)
    holders, waiters = (pair(stage, proxy.url, lease=2 * STEADY) for _ in range(2))
    held = [client.lock(str(n), fair=True) for n, client in enumerate(holders)]
    assert all(lock.acquire() for lock in held)
    waits = [stage.spawn(c.lock(str(n), fair=True).acquire) for n, c in enumerate(waiters)]
    eventually(lambda: all(lock.queue_length() for lock in held))
    eventually(lambda: len(old.channels(namespace)), 4)
    assert old.redis.pipeline(transaction=False).publish("-", "").wait(1, 5000).execute()[1]
    say(new, "REPLICAOF", "NO", "ONE")
    proxy.switch(new.port)
    say(old, "REPLICAOF", "127.0.0.1", new.port)
    eventually(lambda: (len(new.channels(namespace)), len(old.channels(namespace))), (4, 0))
    for lock, wait in zip(held, waits, strict=True):
        assert not wait.done()
        lock.release()
        assert wait.result()


def test_an_old_primary_that_no_replica_follows_is_left(keep, tmp_path, start_proxy, connect):
    old, new, other = keep(Replicated(tmp_path, replicas=2)).nodes
    proxy = start_proxy(old)
    lock = connect(proxy.url, replicas=1).lock("name")
    with lock:
        pass
    # Nobody waits for a release here, and one that the failover lost would cost a whole lease.
    assert old.redis.pipeline(transaction=False).publish("-", "").wait(2, 5000).execute()[1] == 2
    say(new, "REPLICAOF", "NO", "ONE")
    say(other, "REPLICAOF", "127.0.0.1", new.port)
    proxy.switch(new.port)
    with lock.hold(PATIENCE) as grant:
        assert connect(new.url).info("name").holders[0].token == grant.token


@contextlib.contextmanager
def full(server):
    """No room for one more connection."""
    limit = server.redis.config_get("maxclients")["maxclients"]
    server.redis.config_set("maxclients", 1)
    yield
    server.redis.config_set("maxclients", limit)


def test_a_hold_survives_a_server_with_no_room_for_connections(start_server, connect):
    server = start_server()
    lock = connect(server.url, lease=STEADY).lock("name")
    with lock:
        pass
    with full(server), lock as grant:
        throughout(1.2 * STEADY, lambda: grant.valid)
        with pytest.raises(dlock.UnavailableError, match="max number of clients"):
            connect(server.url).lock("name").acquire(blocking=False)


def test_a_refusal_does_not_decide_what_kind_of_server_it_is(keep, tmp_path, stage):
    cluster = keep(Cluster(tmp_path, shards=2, replicas=0, node_timeout=30_000))
    other = next(node for node in cluster.nodes if node is not cluster.primary("name"))
    locks = [client.lock("name") for client in pair(stage, other.url)]
    with full(other):
        tour.assert_refused(stage, locks, "max number of clients")
    tour.hand_over(stage, *locks)


@pytest.mark.parametrize("call", ["acquire", "multilock", "locked"])
def test_a_connection_that_was_dropped_in_silence_is_replaced(connect, proxy, call):
    client = connect(proxy.url)
    lock = client.multilock(["a", "b"]) if call == "multilock" else client.lock("name")
    with lock:
        pass
    proxy.forget()
    assert not lock.locked() if call == "locked" else lock.acquire(blocking=False)


class Tokens(redis.CredentialProvider):
    def __init__(self, password, delay=0.0):
        self.password, self.delay = password, delay

    def _current(self):
        if isinstance(self.password, Exception):
            raise self.password
        return "default", self.password

    def get_credentials(self):
        time.sleep(self.delay)
        return self._current()

    async def get_credentials_async(self):
        await asyncio.sleep(self.delay)
        return self._current()


@pytest.fixture
def with_provider(connect, flavor):
    package = redis if flavor == "threads" else redis.asyncio
    return lambda port, provider, **options: connect(
        package.Redis(host="127.0.0.1", port=port, credential_provider=provider), **options
    )


def test_a_provider_that_fails_is_named_and_asked_again(start_server, with_provider):
    tokens = Tokens(failure := KeyError("no token today"))
    lock = with_provider(start_server(requirepass="one").port, tokens).lock("name")
    with pytest.raises(dlock.UnavailableError, match=r"provider failed .*no token") as caught:
        lock.acquire(blocking=False)
    assert caught.value.__cause__.__cause__ is failure
    tokens.password = "one"
    assert lock.acquire(timeout=PATIENCE)


def test_a_slow_provider_is_waited_for(start_server, with_provider, stage):
    server = start_server(requirepass="one")
    one, other = (with_provider(server.port, Tokens("one", 1.5)) for _ in range(2))
    tour.hand_over(stage, one.lock("name"), other.lock("name"))


@pytest.mark.parametrize("expiry", ["hangs up", "says NOAUTH"])
def test_a_hold_survives_the_rotation_of_its_token(
    start_server, start_proxy, with_provider, expiry
):
    server, tokens = start_server(requirepass="one"), Tokens("one")
    proxy = start_proxy(server)
    with (lock := with_provider(proxy.port, tokens).lock("name")) as grant:
        say(server, "ACL", "SETUSER", "default", "resetpass", ">two")
        tokens.password = "two"
        if expiry == "hangs up":
            proxy.cut()
        else:
            proxy.reject("NOAUTH Authentication required.")
        lock.extend()
        assert grant.valid
        assert [b"AUTH", b"default", b"two"] in proxy.requests


def test_nodes_without_a_host_name_are_reached_by_their_addresses(keep, tmp_path, stage):
    cluster = keep(Cluster(tmp_path, shards=2, replicas=0, node_timeout=30_000))
    for node in cluster.nodes:
        node.redis.config_set("cluster-preferred-endpoint-type", "hostname")
    home = cluster.primary("name")
    other = next(node for node in cluster.nodes if node is not home)
    locks = [client.lock("name") for client in pair(stage, other.url)]
    tour.hand_over(stage, *locks)
    cluster.migrate("name", other, midway=lambda: tour.hand_over(stage, *locks))
    tour.hand_over(stage, *locks)


@pytest.mark.threads
def test_elections_in_a_clusters_databases_are_apart(keep, tmp_path, server, connect, stage):
    if not server.redis.config_get("cluster-databases"):
        pytest.skip("this server's Cluster has one database")
    cluster = keep(Cluster(tmp_path, shards=1, replicas=0, cluster_databases=2))
    here, there = (connect(f"{cluster.url}/{db}").election("name", str(db)) for db in range(2))
    watchers = [Watcher(stage, election) for election in (here, there)]
    eventually(lambda: [watcher.values() for watcher in watchers], [[None], [None]])
    with there.lead(), here.lead():
        eventually(lambda: [watcher.values() for watcher in watchers], [[None, "0"], [None, "1"]])


def test_no_script_formats_a_number_as_an_integer():
    """That overflows on a 32-bit server, where a token or a time would come out wrong."""
    scripts = list((Path(__file__).parents[2] / "lua").rglob("*.lua"))
    formats = (line for path in scripts for line in path.read_text().splitlines())
    assert scripts
    assert [
        line for line in formats if "match(" not in line and re.search(r"%[di](?![+)])", line)
    ] == []
