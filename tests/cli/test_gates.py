"""Gates and job queues in `ls`, `show`, `top`, `break` and `deadlocks`, and `run`'s usage."""

import re

import pytest

from support.commands import Commands
from support.waiting import PATIENCE, eventually

pytestmark = pytest.mark.threads


@pytest.fixture
def cli(url, namespace):
    return Commands(url, namespace)


def rows(text):
    """Times are all T."""
    return [re.split(r"  +", re.sub(r"\d+\.\ds", "T", line).strip()) for line in text.splitlines()]


@pytest.fixture
def _busy(client, enqueue, spawn):
    gate = client.gate("g", 2, per_key=1)
    for key in "ab":
        gate.acquire(key=key)
    for key in "abb":
        enqueue(gate, gate.acquire, key=key, priority=3)
    jobs = client.jobs("j", None, per_key=0)
    for _ in range(4):
        jobs.submit("", key="x\x1b[2J\n")
    spawn(jobs.take().__enter__)
    eventually(lambda: jobs.info().waiters)


@pytest.mark.usefixtures("_busy")
def test_ls_and_top_count_jobs_and_not_idle_workers(cli):
    assert [(*row[:3], *row[5:]) for row in rows(cli("ls").stdout)[1:]] == [
        ("g", "gate", "2/2 running", "3", "T"),
        ("j", "jobs", "0 running, 1 idle", "4", "-"),
    ]
    out = cli("top").stdout
    assert "2 names, 2 holders, 7 waiters" in out
    assert [(*row[:3], *row[-2:]) for row in rows(out)[3:]] == [
        ("j", "jobs", "0 running, 1 idle", "4", "T"),
        (r"x\x1b[2J\n", "key", "paused", "4", "T"),
        ("g", "gate", "2/2 running", "3", "T"),
        ("b", "key", "1/1 running", "2", "T"),
        ("a", "key", "1/1 running", "1", "T"),
    ]
    assert [info["stats"]["waiting"] for info in cli.json("top")] == [4, 3]
    assert "No deadlock among 2 names" in cli("deadlocks").stdout


@pytest.mark.usefixtures("_busy")
def test_show_gives_each_key(cli):
    shown = rows(cli("show", "g").stdout)
    assert shown[1] == ["permits 2, per-key 1, rate none"]
    assert shown[5:7] == [["b", "1", "2", "T", "1", "1"], ["a", "1", "1", "T", "1", "1"]]
    assert [row[:2] for row in shown[-3:]] == [["1", "a"], ["1", "b"], ["2", "b"]]
    out = cli("show", "j").stdout
    assert [r"x\x1b[2J\n", "0", "4", "T", "0", "1"] in rows(out)
    assert "1 idle worker" in out
    info = cli.json("show", "g")
    assert (info["waiters"][0]["key"], info["waiters"][0]["priority"]) == ("a", 3)
    key = info["stats"]["keys"]["b"]
    assert key.pop("oldest_wait") >= 0
    assert key == {"running": 1, "waiting": 2, "permits": 1, "weight": 1}


def test_many_keys_are_cut_to_the_busiest(cli, client):
    jobs = client.jobs("j", 1)
    for key in [*range(60), 59]:
        jobs.submit("", key=f"k{key}")
    shown, top = rows(cli("show", "j").stdout), rows(cli("top").stdout)
    assert (len(shown), shown[5][0], shown[-1]) == (26, "k59", ["and 40 more, which --json lists"])
    assert (len(top), top[4][0], top[-1]) == (10, "k59", ["+55 keys"])
    assert len(cli.json("show", "j")["stats"]["keys"]) == 60


def test_break_serves_a_gate(cli, client, enqueue):
    gate = client.gate("g", 1)
    gate.acquire(key="a\x1b")
    waiter = enqueue(gate, client.gate("g", 1).acquire)
    assert r"a\x1b" in cli("break", "g", "-y").stdout
    assert waiter.result()


def test_break_puts_a_job_back(cli, client):
    jobs = client.jobs("j", 1)
    jobs.submit("work", key="a")
    job = jobs.take().__enter__()
    assert [party["key"] for party in cli.json("break", "j", "-y")["broken"]] == ["a"]
    assert job.grant.lost.wait(PATIENCE)
    with jobs.take(timeout=0) as again:
        assert (again.id, again.attempt) == (job.id, 2)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ("--key=", "--key needs --gate"),
        ("--priority 0", "--priority needs --gate"),
        ("--permits 2 --per-key 1", "--per-key needs --gate"),
        ("--rate 1/s", "--rate needs --gate"),
        ("--gate -s", "--shared does not go with --gate"),
        ("--gate -x", "--exclusive does not go with --gate"),
        ("--gate --owner me", "--owner does not go with --gate"),
        ("--gate --no-fair", "--no-fair does not go with --gate"),
        ("--gate --priority 10", "'--priority'"),
        ("--gate --rate 600", "like 600/1m"),
        pytest.param("--gate --key " + "k" * 1025, "'--key'", id="a long key"),
    ],
)
def test_bad_usage_of_run(cli, options, why):
    assert why in cli("run", *options.split(), "g", "--", "true", status=2).stderr
