"""With default settings, a failover on request or a replica that comes or goes costs no hold."""

import threading
import time

import pytest

import dlock
from support import faults, tour
from support.topologies import SERVICE, Cluster, Sentinels, is_synced, role, say
from support.tour import assert_refused, pair
from support.waiting import PATIENCE, eventually, throughout

NEVER = 60_000  # ms after which a node is declared down: longer than any test
LEASE = 6.0
SLOW_SYNC = 30  # seconds for which a new replica waits for its snapshot

needs_faults = pytest.mark.skipif(not faults.AVAILABLE, reason=faults.NEEDS)
pytestmark = pytest.mark.timeout(120)


@pytest.fixture
def sentinels(_cleanup, tmp_path):
    return lambda **options: _cleanup(Sentinels(tmp_path, **{"down_after": NEVER} | options))


@pytest.fixture
def cluster(_cleanup, tmp_path):
    return lambda **options: _cleanup(Cluster(tmp_path, **{"node_timeout": NEVER} | options))


def url_of(sentinels):
    hosts = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in sentinels)
    return f"redis+sentinel://{hosts}/{SERVICE}"


class Taker:
    """Takes a new lock every 20 ms with each flavor, in the slot of "name", and keeps them all."""

    def __init__(self, stage, url):
        self.grants, self._stop = [], threading.Event()
        self._clients = pair(stage, url, lease=LEASE)
        self._runs = [stage.spawn(self._run, *each) for each in enumerate(self._clients)]
        self.advance()

    def _run(self, number, client):
        while not self._stop.wait(0.02):
            lock = client.lock(f"name}}{number}-{time.monotonic_ns()}")
            assert lock.acquire()
            self.grants.append(lock.grant)

    def advance(self, grants=20):
        goal = len(self.grants) + grants
        eventually(lambda: len(self.grants) >= goal or [r.result() for r in self._runs if r.done()])

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self._stop.set()
        if kind is None:
            for run in self._runs:
                run.result()
            held = {info.name: info.holders[0].token for info in self._clients[0].infos()}
            assert [g.name for g in self.grants if not g.valid or held.get(g.name) != g.token] == []


@pytest.mark.parametrize("replicas", [2, 3])
def test_a_sentinel_failover_with_several_replicas(sentinels, stage, replicas):
    """The other replicas have writes that the promoted one lacks, and so need a snapshot."""
    group = sentinels(replicas=replicas)
    for node in group.nodes:
        node.redis.config_set("repl-diskless-sync-delay", SLOW_SYNC)
    with Taker(stage, group.url) as taker:
        group.fail_over()
        taker.advance()


def test_clients_that_are_made_during_a_sentinel_failover(sentinels, stage):
    group, grants = sentinels(replicas=2), []
    # The first in this URL hears of it late, and only sees a replica drop its connections.
    url = url_of(group.sentinels[::-1])
    old = group.primary()
    say(group.sentinels[0], "SENTINEL", "FAILOVER", SERVICE)
    while group.primary() is old:
        lock = stage.connect(url, flavor="threads").lock(str(len(grants)))
        grants.append(stage.spawn(lambda lock=lock: lock.acquire() and lock.token))
        time.sleep(0.04)
    tokens = {str(n): grant.result() for n, grant in enumerate(grants)}
    infos = stage.connect(group.primary().url, flavor="threads").infos()
    assert {info.name: info.holders[0].token for info in infos} == tokens


def test_a_replica_that_knows_its_primary_by_another_name_is_awaited(sentinels, stage):
    group = sentinels()
    primary, replica = group.nodes
    say(primary, "ACL", "SETUSER", "locks", "on", ">pw", "~*", "&*", "+@all", "-info")
    say(replica, "REPLICAOF", "localhost", primary.port)
    for sentinel in group.sentinels:
        say(sentinel, "SENTINEL", "CONFIG", "SET", "resolve-hostnames", "yes")
        say(sentinel, "SENTINEL", "RESET", SERVICE)
    group.settle()
    replica.pause()
    clients = pair(stage, group.url.replace("//", "//locks:pw@"))
    assert_refused(stage, [c.lock(str(n)) for n, c in enumerate(clients)], "0 of the 1 replicas")


def test_a_host_with_a_replica_and_a_sentinel_vanishes(sentinels, stage):
    group = sentinels(replicas=2, down_after=2000)
    lock = stage.connect(url_of(group.sentinels[:2]), flavor="threads").lock("name")
    for server in (group.sentinels[1], group.nodes[2]):
        server.pause()
    for _ in range(3):
        with lock.hold(PATIENCE) as grant:
            throughout(0.6, lambda: grant.valid)  # until the count of replicas is stale


def test_a_cluster_failover_with_two_replicas(cluster, stage):
    group = cluster(shards=2, replicas=2, node_timeout=5000)
    with Taker(stage, group.url) as taker:
        group.fail_over("name")
        taker.advance()


def test_a_replica_that_the_sentinels_do_not_know_yet_cannot_confirm_alone(sentinels, stage):
    group = sentinels()
    newcomer = group.add_replica()
    eventually(lambda: is_synced(newcomer))
    with Taker(stage, group.url) as taker:
        taker.advance(60)  # for longer than a count of replicas is trusted
        group.fail_over()
        taker.advance()


def test_replicas_come_and_go_under_sentinel(sentinels, stage):
    group = sentinels(replicas=2)
    primary, first, second = group.nodes
    with Taker(stage, group.url) as taker:
        primary.redis.config_set("repl-diskless-sync-delay", SLOW_SYNC)
        group.add_replica()
        eventually(lambda: primary.redis.info("replication")["connected_slaves"], 3)
        taker.advance(60)
        first.kill()
        taker.advance()
        say(second, "REPLICAOF", "NO", "ONE")
        taker.advance()
        assert role(primary) == b"master"


def test_replicas_come_and_go_in_a_cluster(cluster, stage):
    group = cluster(shards=2, node_timeout=15_000)
    primary = group.primary("name")
    (replica,), newcomer = group.replicas(primary), group.add_node()
    with Taker(stage, group.url) as taker:
        primary.redis.config_set("repl-diskless-sync-delay", SLOW_SYNC)
        say(newcomer, "CLUSTER", "REPLICATE", primary.id)
        eventually(lambda: newcomer in group.replicas(primary))
        taker.advance(60)
        replica.kill()
        taker.advance()
        assert not is_synced(newcomer)


def test_a_frozen_replica_is_awaited_until_it_is_declared_down(sentinels, stage):
    group = sentinels(replicas=2)
    clients = pair(stage, group.url)
    tour.hand_over(stage, *(client.lock("name") for client in clients))
    group.nodes[2].pause()
    assert_refused(stage, [c.lock(str(n)) for n, c in enumerate(clients)], "1 of the 2 replicas")
    for sentinel in group.sentinels:
        say(sentinel, "SENTINEL", "SET", SERVICE, "down-after-milliseconds", 3000)
    tour.hand_over(stage, *(client.lock("name") for client in clients))


@needs_faults
def test_a_replica_that_the_sentinels_have_lost_does_not_confirm_for_one_they_see(sentinels, stage):
    group = sentinels(replicas=2, faults=True)
    primary, near, far = group.nodes
    clients = pair(stage, group.url)
    tour.hand_over(stage, *(client.lock("name") for client in clients))
    faults.partition([near], group.sentinels, faults.RESET)
    for sentinel in group.sentinels:
        eventually(lambda s=sentinel: "disconnected" in str(say(s, "SENTINEL", "SLAVES", SERVICE)))
    faults.partition([primary], [far], faults.RESET)
    assert_refused(stage, [c.lock(str(n)) for n, c in enumerate(clients)], "1 of the 2 replicas")


def assert_one_holder(stage, url, cut_off, promoted):
    """What is granted on either side of a partition has to be on the side that wins."""
    clients, granted = pair(stage, url), []
    tour.hand_over(stage, *(client.lock("name") for client in clients))
    cut_off()
    for client in clients + pair(stage, url):
        lock = client.lock(f"name}}{len(granted)}")
        try:
            granted.append(lock.acquire(timeout=0.1) and lock.name)
        except dlock.UnavailableError:
            granted.append(None)
    eventually(lambda: role(promoted), b"master", within=60)
    keys = b" ".join(promoted.keys("")).decode()
    assert [name for name in granted if name and name not in keys] == []
    with clients[0].lock("name}after").hold(60):
        assert any(b"after" in key for key in promoted.keys(""))


@needs_faults
@pytest.mark.parametrize("how", [faults.SILENT, faults.RESET], ids=["silent", "reset"])
def test_a_primary_that_is_cut_off_with_one_replica_under_sentinel(sentinels, stage, how):
    group = sentinels(replicas=2, down_after=2000, faults=True)
    rest = [group.nodes[2], *group.sentinels]
    assert_one_holder(
        stage, group.url, lambda: faults.partition(group.nodes[:2], rest, how), group.nodes[2]
    )


@needs_faults
@pytest.mark.parametrize("how", [faults.SILENT, faults.RESET], ids=["silent", "reset"])
def test_a_primary_that_is_cut_off_with_one_replica_in_a_cluster(cluster, stage, how):
    group = cluster(replicas=0, node_timeout=3000, faults=True)
    primary = group.primary("name")
    near, far = (group.add_replica(primary) for _ in range(2))
    rest = [node for node in group.nodes if node not in (primary, near)]
    assert_one_holder(stage, rest[0].url, lambda: faults.partition([primary, near], rest, how), far)


@needs_faults
def test_a_new_client_waits_for_a_replica_that_cluster_slots_leaves_out(cluster, stage):
    """As it does while the replica's offset is 0."""
    group = cluster(replicas=0, faults=True, repl_ping_replica_period=3600)
    primary = group.primary("name")
    near, far = group.add_node(), group.add_node()
    for replica in near, far:
        say(replica, "CLUSTER", "REPLICATE", primary.id)
    group.settle()
    other = next(node for node in group.nodes if node not in (primary, near, far))
    faults.partition([primary], [far], faults.RESET)
    primary.redis.set("{name}", "")
    eventually(lambda: primary.redis.info("replication")["connected_slaves"], 1)
    eventually(lambda: primary.redis.info("replication")["slave0"]["offset"])
    assert_refused(stage, [c.lock(f"name}}{n}") for n, c in enumerate(pair(stage, other.url))])
