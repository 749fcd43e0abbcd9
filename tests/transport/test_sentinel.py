"""A primary under Sentinel, and its failovers."""

import contextlib

import pytest
import redis
import redis.asyncio

import dlock
from support import tour
from support.actors import FLAVORS
from support.topologies import SERVICE, Sentinels, role, say
from support.tour import Bystanders, Load, assert_refused, key_of, pair
from support.waiting import PATIENCE, eventually

shared = pytest.mark.xdist_group("sentinel")
NEVER = 60_000  # a down-after that no busy machine reaches


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    directory = tmp_path_factory.mktemp("sentinel")
    secrets = {"password": "data-secret", "sentinel_password": "sentinel-secret"}
    with contextlib.closing(Sentinels(directory, down_after=NEVER, **secrets)) as group:
        yield group


@pytest.fixture
def start_group(_cleanup, tmp_path):
    return lambda **options: _cleanup(Sentinels(tmp_path, **options))


def manager(package, group):
    addresses = [("127.0.0.1", sentinel.port) for sentinel in group.sentinels]
    return package.Sentinel(addresses, sentinel_kwargs={"password": "sentinel-secret"})


def await_subscribers(node, namespace, count):
    eventually(lambda: len(node.channels(namespace)) >= count, within=40)


@shared
def test_every_synchronizer_from_a_url(group, stage, namespace):
    url = group.url.replace(SERVICE, f"{SERVICE}/3")
    tour.every_synchronizer(stage, pair(stage, url))
    assert "db3" in group.primary().redis.info("keyspace")
    assert group.primary().keys(namespace) == set()


@shared
def test_every_synchronizer_from_master_for(group, stage):
    given = [
        manager(package, group).master_for(SERVICE, password="data-secret", decode_responses=True)
        for package in (redis, redis.asyncio)
    ]
    clients = [stage.connect(one, flavor=f) for one, f in zip(given, FLAVORS, strict=True)]
    tour.every_synchronizer(stage, clients)


@shared
def test_a_first_call_with_a_short_timeout_uses_the_sentinels_password(group, connect):
    assert connect(group.url).lock("name").acquire(timeout=1)


@shared
def test_a_replicas_client_is_refused(group):
    with pytest.raises(ValueError, match="master_for"):
        dlock.Client(manager(redis, group).slave_for(SERVICE))


@shared
def test_every_command(group, stage, namespace):
    (server,) = tour.every_command(stage, group.url, namespace)
    assert server["topology"] == "sentinel"
    assert server["address"] == f"127.0.0.1:{group.primary().port}"


@shared
def test_the_demo(group, namespace):
    assert "-secret" not in tour.demo(group.url, namespace)
    assert group.primary().keys(namespace) == set()


@shared
@pytest.mark.parametrize(
    ("right", "wrong", "cause"),
    [
        ("data-secret", "hunter2", "AuthenticationError"),
        ("sentinel-secret", "hunter2", "AuthenticationError"),
        ("?sentinel_password=sentinel-secret", "", "AuthenticationError.*sentinel_password"),
        (SERVICE, "other", "no service 'other'"),
    ],
)
def test_a_wrong_url_names_the_cause(group, connect, right, wrong, cause):
    with pytest.raises(dlock.UnavailableError, match=cause) as caught:
        connect(group.url.replace(right, wrong)).lock("name").acquire()
    assert "hunter2" not in str(caught.value)
    assert "-secret" not in str(caught.value)


@shared
def test_a_sentinel_is_not_taken_for_a_server(group, connect):
    url = group.sentinels[0].url.replace("//", "//:sentinel-secret@")
    with pytest.raises(dlock.UnavailableError, match=r"redis\+sentinel://"):
        connect(url).lock("name").acquire()


@shared
def test_dead_and_silent_sentinels_are_passed_over(group, stage, dead_url, start_server):
    (silent := start_server()).pause()
    url = group.url.replace("@", f"@{dead_url.removeprefix('redis://')},127.0.0.1:{silent.port},")
    tour.hand_over(stage, *(client.lock("name") for client in pair(stage, url)))


def test_a_manual_failover(start_group, stage, namespace):
    group = start_group(down_after=NEVER)
    old, bystanders = group.primary(), Bystanders(stage, group.url)
    with Load(stage, pair(stage, group.url), "busy") as load:
        new = group.fail_over()
        await_subscribers(new, namespace, 6)
        load.advance()
        # Nobody waited for the old primary to step down, which takes some ten seconds.
        assert role(old) == b"master"
    bystanders.carry_on()


def test_a_release_to_a_deposed_primary_is_not_lost(start_group, stage):
    group = start_group(down_after=NEVER)
    held = [(stage.actor(), c.lock(str(n))) for n, c in enumerate(pair(stage, group.url))]
    assert all(owner(lock.acquire) for owner, lock in held)
    say(group.sentinels[0], "SENTINEL", "FAILOVER", SERVICE)
    eventually(lambda: role(group.nodes[1]), b"master")  # a second before it is named
    for release in [owner.start(lock.release) for owner, lock in held]:
        release.result()
    assert stage.connect(group.nodes[1].url, flavor="threads").infos() == []


def test_a_deposed_primary_grants_nothing(start_group, stage, namespace):
    group = start_group(down_after=NEVER)
    old, clients = group.primary(), pair(stage, group.url)
    assert not any(client.lock("name").locked() for client in clients)
    group.fail_over()
    for sentinel in group.sentinels:  # so that the idle clients never learn of it
        sentinel.pause()
    assert_refused(stage, [client.lock(f"new-{n}") for n, client in enumerate(clients)])
    assert old.redis.exists(key_of(namespace, "new-0"), key_of(namespace, "new-1")) == 2
    eventually(lambda: clients[0].lock("new-0").locked(), False)
    assert role(old) == b"master"


@pytest.mark.timeout(120)
def test_a_crash_failover_leaves_a_lone_survivor_that_serves(start_group, stage, namespace):
    group = start_group()
    (old, new), bystanders = group.nodes, Bystanders(stage, group.url)
    with Load(stage, pair(stage, group.url), "busy") as load:
        old.kill()
        load.advance(within=60)
    await_subscribers(new, namespace, 4)
    bystanders.carry_on()
    group.sentinels[0].kill()
    tour.hand_over(stage, *(client.lock("late") for client in pair(stage, group.url)))


def test_a_primary_serves_once_its_replica_is_known_to_be_down(start_group, stage):
    group = start_group()
    with Load(stage, pair(stage, group.url), "busy") as load:
        group.nodes[1].pause()
        load.advance()
        assert group.primary() is group.nodes[0]


def test_a_url_with_one_sentinel_still_needs_most_of_them(start_group, stage):
    group = start_group()
    url = f"redis+sentinel://127.0.0.1:{group.sentinels[0].port}/{SERVICE}"
    lock = stage.connect(url, flavor="threads").lock("name")
    group.nodes[1].kill()
    with lock.hold(timeout=PATIENCE):
        pass
    for sentinel in group.sentinels[1:]:
        sentinel.kill()

    def refused():
        try:
            with lock.hold(timeout=0):
                return False
        except dlock.UnavailableError as error:
            return "replicas" in str(error)

    eventually(refused)
