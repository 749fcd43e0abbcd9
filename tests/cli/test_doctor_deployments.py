"""What `dlock doctor` says of restarts, replicas and clocks."""

import pytest

from support import faults
from support.commands import Commands
from support.topologies import Cluster, Replicated, Sentinels
from support.waiting import eventually, takes

pytestmark = pytest.mark.standalone
steps_clocks = pytest.mark.skipif(not faults.AVAILABLE, reason=faults.NEEDS)


@pytest.fixture
def keep(_cleanup):
    return _cleanup


def examine(url, *args, status=0):
    """Each primary's facts, with its findings by their checks."""
    servers = Commands(url, "shop").json("doctor", *args, status=status)["servers"]
    return [it | {found["check"]: found for found in it["findings"]} for it in servers]


def failing(server):
    return [found["check"] for found in server["findings"] if found["level"] == "fail"]


def address(node):
    return f"127.0.0.1:{node.port}"


def test_restart_grace(start_server):
    server = start_server()
    (found,) = examine(server.url)
    assert found["persistence"]["level"] == "warn"
    assert "restart_grace=True" in found["persistence"]["meaning"]
    assert examine(server.url, "--restart-grace", "lease")[0]["persistence"]["level"] == "ok"
    with takes():
        (found,) = examine(server.url, "--restart-grace", "1h")
    assert (found["scripts"]["level"], found["persistence"]["level"]) == ("ok", "note")
    assert 0 <= found["uptime"] < 3600

    server.redis.execute_command("ACL SETUSER default -info")
    (found,) = examine(server.url, "--restart-grace", "lease", status=1)
    assert failing(found) == ["persistence"]
    assert "uptime" in found["persistence"]["summary"]


def test_replicas_behind_one_address(keep, tmp_path):
    group = keep(Replicated(tmp_path, replicas=2))
    for args in (), ("--replicas", "0"), ("--replicas", "1"):
        (found,) = examine(group.url, *args)
        assert found["replicas"]["level"] == "warn"
        assert "replicas=2" in found["replicas"]["meaning"]
    assert found["clocks"]["level"] == "note"
    assert examine(group.url, "--replicas", "2")[0]["replicas"]["level"] == "ok"
    assert failing(examine(group.url, "--replicas", "3", status=1)[0]) == ["replicas"]
    group.nodes[1].pause()
    assert failing(examine(group.url, "--replicas", "2", status=1)[0]) == ["replicas"]


@steps_clocks
def test_under_sentinel(keep, tmp_path):
    group = keep(Sentinels(tmp_path, replicas=2, down_after=60_000, faults=True))
    _, ahead, behind = group.nodes
    (found,) = examine(group.url)
    assert (found["replicas"]["level"], found["clocks"]["level"]) == ("ok", "ok")
    assert examine(group.url, "--replicas", "1")[0]["replicas"]["level"] == "warn"

    ahead.faults.step_clock(8)
    behind.faults.step_clock(-3)
    (found,) = examine(group.url)
    expected = {address(ahead): 8, address(behind): -3}
    assert found["clock_offsets"] == pytest.approx(expected, abs=0.5)
    assert found["clocks"]["level"] == "warn"
    assert all(word in found["clocks"]["summary"] for word in ("ahead", "behind"))

    ahead.faults.step_clock(-8)
    behind.kill()
    (found,) = examine(group.url, "--replicas", "1")
    assert found["clock_offsets"] == {address(ahead): 0, address(behind): None}
    assert found["clocks"]["level"] == "note"


@steps_clocks
def test_on_a_cluster(keep, tmp_path):
    cluster = keep(Cluster(tmp_path, shards=2, node_timeout=10_000, faults=True))
    # Only gossip tells a node of another shard's replica.
    eventually(lambda: [len(it["clock_offsets"]) for it in examine(cluster.url)], [2, 2])
    for found in examine(cluster.url):
        assert (found["replicas"]["level"], found["clocks"]["level"]) == ("ok", "ok")
    primary, other = cluster.nodes[:2]
    (replica,) = cluster.replicas(primary)
    replica.faults.step_clock(2)
    found = {it["address"]: it for it in examine(cluster.url)}
    expected = {address(replica): 2, address(other): 0}
    assert found[address(primary)]["clock_offsets"] == pytest.approx(expected, abs=0.5)
    assert [found[address(it)]["clocks"]["level"] for it in (primary, other)] == ["warn", "ok"]
