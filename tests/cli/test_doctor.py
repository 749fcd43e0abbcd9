"""`dlock doctor`, on real servers where one can be had."""

from dataclasses import replace

import pytest

import dlock
from support.commands import Commands

CHECKS = [
    *("version", "scripts", "channels", "rights", "eviction"),
    *("persistence", "replicas", "clocks", "latency"),
]
FIT = dlock.ServerInfo(
    address="a:1",
    topology="standalone",
    product="Redis",
    version="6.2.14",
    latency=0.001,
    eviction_policy="noeviction",
    max_memory=0,
    append_only=True,
    replicas=0,
    script_error=None,
    channel_error=None,
)


def levels(report, at=0):
    return {finding["check"]: finding["level"] for finding in report["servers"][at]["findings"]}


def test_warnings_leave_the_status_zero(start_server):
    server = start_server(maxmemory="100mb", maxmemory_policy="volatile-lru")
    cli = Commands(server.url, "shop")
    report = cli.json("doctor")
    assert list(report) == ["ok", "servers"]
    assert report["ok"] is True
    (facts,) = report["servers"]
    assert " ".join(facts) == (
        "address topology product version latency eviction_policy max_memory append_only "
        "replicas live_replicas uptime refused clock_offsets findings"
    )
    assert list(facts["findings"][0]) == ["check", "level", "summary", "meaning"]
    assert list(levels(report)) == CHECKS
    assert (levels(report)["eviction"], levels(report)["persistence"]) == ("warn", "warn")
    out = cli("doctor").stdout
    assert "warn  eviction: volatile-lru" in out
    assert "dlock works here, with" in out
    assert max(map(len, out.splitlines())) <= 80


@pytest.mark.parametrize(
    ("rules", "failing"),
    [
        ("~shop:* resetchannels &shop:* +@all", []),
        ("~* &* +@all -@dangerous", []),
        ("~* resetchannels +@all", ["channels"]),
        ("~* &* +@all -publish", ["channels"]),
        ("~* &* +@all -time", ["scripts"]),
        ("~* &* +@all -@scripting", ["scripts"]),
        ("~other:* &* +@all", ["scripts"]),
    ],
)
def test_it_fails_when_and_only_when_locks_do(start_server, rules, failing):
    server = start_server()
    server.redis.execute_command(f"ACL SETUSER ann on >hunter2 {rules}")
    cli = Commands(server.url.replace("//", "//ann:hunter2@"), "shop")
    report = cli.json("doctor", status=int(bool(failing)))
    assert report["ok"] == (not failing)
    assert [check for check, level in levels(report).items() if level == "fail"] == failing
    out = cli("doctor", status=int(bool(failing))).output
    assert ("cannot work" in out) == bool(failing)
    assert "hunter2" not in out + str(report)


@pytest.mark.parametrize(
    "config",
    [
        ("min-replicas-to-write", 1),
        ("maxmemory", 1),
    ],
    ids=lambda config: config[0],
)
def test_a_server_that_refuses_new_locks(start_server, config):
    server = start_server()
    server.redis.config_set(*config)
    with dlock.Client(server.url) as client, pytest.raises(dlock.UnavailableError):
        client.lock("a").acquire(blocking=False)
    assert levels(Commands(server.url, "shop").json("doctor", status=1))["scripts"] == "fail"


@pytest.mark.parametrize(
    ("facts", "check", "level"),
    [
        ({}, "version", "ok"),
        ({"version": "6.0.9"}, "version", "fail"),
        ({"version": "10.0.0", "topology": "cluster"}, "version", "ok"),
        ({"topology": "cluster"}, "version", "fail"),
        ({"version": None}, "version", "note"),
        ({"eviction_policy": "allkeys-lru"}, "eviction", "note"),
        ({"eviction_policy": "allkeys-lru", "max_memory": None}, "eviction", "warn"),
        ({"topology": "sentinel", "live_replicas": 0}, "replicas", "warn"),
        ({"topology": "sentinel", "replicas": 2, "live_replicas": 2}, "replicas", "ok"),
        ({"topology": "sentinel", "replicas": None, "live_replicas": 2}, "replicas", "ok"),
        ({"topology": "sentinel", "replicas": 2}, "replicas", "warn"),
        ({"replicas": None}, "replicas", "note"),
        ({"clock_offsets": (("b:1", 0.05),)}, "clocks", "ok"),
        ({"clock_offsets": (("b:1", -0.2), ("c:1", None))}, "clocks", "warn"),
        ({"latency": 0.2}, "latency", "warn"),
    ],
    ids=str,
)
def test_each_primary_is_judged(monkeypatch, dead_url, facts, check, level):
    monkeypatch.setattr(dlock.Client, "servers", lambda _: [FIT, replace(FIT, **facts)])
    report = Commands(dead_url, "shop").json("doctor", status=int(level == "fail"))
    assert set(levels(report).values()) == {"ok", "note"}
    assert levels(report, 1)[check] == level
