"""Redis Cluster: routing, resharding and failovers."""

import contextlib

import pytest
import redis
import redis.asyncio

from support import tour
from support.actors import FLAVORS
from support.topologies import Cluster, role, say
from support.tour import Bystanders, Load, assert_refused, pair
from support.waiting import STEADY, eventually

shared = pytest.mark.xdist_group("cluster")
ODD = ["{", "}", "{}", "}{", "{a}", "a}b", "a}c", "a", "a:b", "*", "a\nb", " ", "\0", "🔒", "%7D"]


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("cluster")
    with contextlib.closing(Cluster(directory, node_timeout=5000)) as cluster:
        yield cluster


@pytest.fixture
def start_cluster(_cleanup, tmp_path):
    return lambda **options: _cleanup(Cluster(tmp_path, **options))


def elsewhere(cluster, key):
    """A name that another shard serves, and that shard's primary."""
    home = cluster.primary(key)
    return next((n, node) for n in "abc" if (node := cluster.primary(n)) is not home)


def channels(node, namespace):
    return say(node, "PUBSUB", "SHARDCHANNELS", f"{namespace}*")


def errors(node, code):
    return node.redis.info("errorstats").get(f"errorstat_{code}", {"count": 0})["count"]


@shared
def test_every_synchronizer_from_the_url_of_any_node(cluster, stage):
    urls = cluster.nodes[1].url, cluster.nodes[-1].url
    clients = [stage.connect(url, flavor=f) for url, f in zip(urls, FLAVORS, strict=True)]
    tour.every_synchronizer(stage, clients)
    assert not any("cmdstat_subscribe" in n.redis.info("commandstats") for n in cluster.nodes)


@shared
def test_every_synchronizer_from_a_cluster_client(cluster, stage):
    with redis.RedisCluster.from_url(cluster.url, decode_responses=True) as theirs:
        given = theirs, redis.asyncio.RedisCluster.from_url(cluster.url)
        clients = [stage.connect(one, flavor=f) for one, f in zip(given, FLAVORS, strict=True)]
        tour.every_synchronizer(stage, clients)
        assert theirs.get("nothing") is None


@shared
def test_a_cluster_clients_address_remap_is_used(cluster, stage, start_proxy):
    proxies = {node.port: start_proxy(node) for node in cluster.nodes}
    given = redis.asyncio.RedisCluster.from_url(
        cluster.url, address_remap=lambda address: (address[0], proxies[address[1]].port)
    )
    with stage.connect(given, flavor="asyncio").lock("name"):
        assert proxies[cluster.primary("name").port].scripts()


@shared
def test_every_command(cluster, stage, namespace):
    servers = tour.every_command(stage, cluster.url, namespace)
    assert [server["topology"] for server in servers] == ["cluster"] * 3


@shared
def test_the_demo(cluster, namespace):
    tour.demo(cluster.url, namespace)
    eventually(lambda: any(node.keys(namespace) for node in cluster.nodes), False)


@shared
def test_odd_names_never_meet_and_are_woken(cluster, stage):
    one, other = pair(stage, cluster.url)
    for name in ODD:
        tour.hand_over(stage, one.lock(name, fair=True), other.lock(name, fair=True))
        assert one.lock(name).acquire(blocking=False)
    assert [(i.name, i.holders[0].count) for i in other.infos()] == [(n, 1) for n in sorted(ODD)]


@shared
def test_a_manual_failover(cluster, stage, namespace):
    bystanders = Bystanders(stage, cluster.url, "name")
    with Load(stage, pair(stage, cluster.url), "name") as load:
        new = cluster.fail_over("name")
        eventually(lambda: len(channels(new, namespace)) >= 6)
        load.advance()
    bystanders.carry_on()
    cluster.settle()


def test_slots_migrate(start_cluster, stage, namespace):
    cluster = start_cluster(replicas=0)
    source, (_, target) = cluster.primary("name"), elsewhere(cluster, "name")
    bystanders, stale = Bystanders(stage, cluster.url, "name"), pair(stage, cluster.url)
    assert not any(client.lock("name").locked() for client in stale)

    def midway():
        for client in stale:
            before = errors(source, "ASK")
            with client.lock(tour.slot_mates("name")[-1]):
                assert errors(source, "ASK") > before

    cluster.migrate("name", target, midway)
    for client in stale:
        with client.lock("name"):
            before = errors(source, "MOVED")
        assert errors(source, "MOVED") == before > 0, "the move was not remembered"

    with Load(stage, pair(stage, cluster.url), "name") as load:
        added = cluster.add_node()
        for node in (added, source, added):
            cluster.settle()
            cluster.migrate("name", node, midway=load.advance)
            load.advance()
    eventually(lambda: len(channels(added, namespace)) >= 4)
    bystanders.carry_on()


def test_waiters_are_served_while_a_slot_is_half_migrated(start_cluster, stage):
    """Their channel is still on the old node then, where the script's message does not go."""
    cluster = start_cluster(replicas=0)
    one, other = (client.lock("name", fair=True) for client in pair(stage, cluster.url))

    def midway():
        tour.hand_over(stage, one, other)
        tour.hand_over(stage, other, one)

    cluster.migrate("name", elsewhere(cluster, "name")[1], midway)


@pytest.mark.timeout(120)
@pytest.mark.parametrize("fault", ["kill", "pause"])
def test_a_shard_fails_over_and_the_others_do_not_notice(start_cluster, stage, namespace, fault):
    cluster = start_cluster()
    old, (unrelated, _) = cluster.primary("name"), elsewhere(cluster, "name")
    (new,), bystanders = cluster.replicas(old), Bystanders(stage, old.url, "name")
    clients = pair(stage, old.url)
    mates = tour.slot_mates(unrelated)
    held = [client.lock(mates[n], lease=2 * STEADY) for n, client in enumerate(clients)]
    assert all(lock.acquire() for lock in held)
    with Load(stage, clients, "name") as load, Load(stage, clients, unrelated) as calm:
        getattr(old, fault)()
        calm.advance()
        assert role(new) == b"slave", "the other shard waited for the failover"
        load.advance(within=60)  # the survivor has no replica
    eventually(lambda: len(channels(new, namespace)) >= 4)
    bystanders.carry_on()
    assert all(lock.owned() for lock in held)


def test_a_shard_that_stays_down_fails_only_its_own_names(start_cluster, stage):
    cluster = start_cluster(replicas=0)
    dead, (unrelated, alive) = cluster.primary("name"), elsewhere(cluster, "name")
    clients = pair(stage, alive.url)
    with Load(stage, clients, unrelated) as load:
        dead.pause()
        clients += pair(stage, alive.url)
        assert_refused(stage, [client.lock("name") for client in clients], str(dead.port))
        load.advance()
    tour.hand_over(stage, *(client.lock(unrelated) for client in clients[2:]))
    dead.resume()  # so that the clients close quickly


def test_a_primary_that_is_cut_off_grants_nothing(start_cluster, stage):
    cluster = start_cluster()
    primary, clients = cluster.primary("name"), pair(stage, cluster.url)
    locks = [client.lock(n) for client, n in zip(clients, tour.slot_mates("name"), strict=False)]
    assert not any(lock.locked() for lock in locks)
    for node in cluster.nodes:
        if node is not primary:
            node.pause()
    assert_refused(stage, locks)
