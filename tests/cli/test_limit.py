"""`dlock limit`."""

import pytest

from support.commands import Commands

pytestmark = pytest.mark.threads


@pytest.fixture
def cli(url, namespace):
    return Commands(url, namespace)


def test_set_see_and_reset(cli, client):
    cli("limit", "n", "--permits", "3", "--per-key", "none", "--rate", "600/1m")
    cli("limit", "n", "--key", "a\x1b", "--weight", "2", "--permits", "none")
    cli("limit", "n", "--key", "", "--permits", "0")
    stored = {"permits": 3, "per_key": None, "rate": {"count": 600, "period": 60}}
    keys = {"": {"permits": 0}, "a\x1b": {"permits": None, "weight": 2}}
    assert cli.json("limit", "n") == {"name": "n", **stored, "stored": stored, "stored_keys": keys}
    assert [" ".join(line.split()) for line in cli("limit", "n").stdout.splitlines()] == [
        "LIMIT IN FORCE STORED",
        "permits 3 3",
        "per-key none none",
        "rate 600/1m 600/1m",
        "",
        "KEY PERMITS WEIGHT",
        "(no key) 0 -",
        r"a\x1b none 2",
    ]
    assert cli.json("limit", "n", "--key", "")["stored_keys"] == {"": {"permits": 0}}
    cli("limit", "n", "--reset", "--key", "")
    assert list(cli.json("limit", "n")["stored_keys"]) == ["a\x1b"]
    assert cli.json("limit", "n", "--reset")["stored"] == {}
    assert client.info("n") is None


def test_a_job_queue_is_paused_before_its_first_use_and_resumed(cli, client):
    cli("limit", "n", "--permits", "0")
    jobs = client.jobs("n", 5)
    jobs.submit("work")
    assert "paused" in cli("ls").stdout
    cli("limit", "n", "--permits", "1")
    with jobs.take(timeout=0) as job:
        assert job.payload == "work"


def test_looking_leaves_the_callers_limits(cli, client):
    client.gate("n", 4).acquire()
    for _ in range(2):
        seen = cli.json("limit", "n")
        assert (seen["permits"], seen["stored"]) == (4, {})


def test_another_kind_has_no_limits(cli, client):
    client.semaphore("n", 2).acquire()
    assert "not a gate" in cli("limit", "n", "--permits", "3", status=1).stderr


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ("--weight 2", "needs --key"),
        ("--key a --weight 0", "weight must be"),
        ("--key a --rate none", "only --permits and --weight"),
        ("--reset --permits none", "either --reset"),
        ("--permits -1", '"none"'),
        ("--per-key 9999999999", "per_key must be"),
        ("--rate 5/", "like 600/1m"),
        ("--rate 0/s", "count must be"),
        ("--rate 5/1ms", "period"),
    ],
)
def test_bad_usage(cli, client, options, why):
    assert why in cli("limit", "n", *options.split(), status=2).stderr
    assert client.info("n") is None
