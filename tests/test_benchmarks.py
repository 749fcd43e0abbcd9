"""The benchmarks run and report. Nothing here depends on how fast anything is."""

import json
import resource
import socket
import subprocess
import sys
import time
from contextlib import ExitStack
from pathlib import Path
from xml.etree import ElementTree

import pytest

from benchmarks.relay import Relay, connect

pytest.importorskip("pottery")
pytest.importorskip("redis_lock")

ROOT = Path(__file__).parent.parent


def bench(*args: object) -> subprocess.CompletedProcess[str]:
    command = [sys.executable, "-m", "benchmarks", *map(str, args)]
    return subprocess.run(
        command, cwd=ROOT, capture_output=True, text=True, timeout=50, check=False
    )


def measured(tmp_path: Path, *args: object) -> dict:
    """Each scenario's rows, from one short round."""
    saved = tmp_path / "run.json"
    run = bench(*args, "--rounds", 1, "--seconds", 0.1, "--json", saved)
    assert run.returncode == 0, run.stdout + run.stderr
    return {name: each["rows"] for name, each in json.loads(saved.read_text())["scenarios"].items()}


def test_a_short_run_prints_saves_and_draws(tmp_path: Path) -> None:
    saved, chart = tmp_path / "run.json", tmp_path / "run.svg"
    brief = "--rounds", 1, "--seconds", 0.05, "--scale", 0.002
    run = bench("uncontended", "queue", *brief, "--json", saved, "--chart", chart)
    assert run.returncode == 0, run.stdout + run.stderr

    scenarios = json.loads(saved.read_text())["scenarios"]
    assert list(scenarios["queue"]["rows"]) == ["100 waiters", "20 waiters"]
    rows = scenarios["uncontended"]["rows"]
    assert rows["redis-py"]["cycles/s vs redis-py"] == [1]
    assert rows["bare socket"]["commands/cycle"] == rows["redis-py"]["commands/cycle"] == [2]
    drawn = list(ElementTree.parse(chart).getroot().itertext())
    for label in ("dlock", "redis-py", "python-redis-lock", "pottery", "bare socket"):
        assert label in run.stdout
        assert label in drawn


def test_callers_on_their_own_names_are_set_against_redis_py(tmp_path: Path) -> None:
    run = measured(tmp_path, "tasks", "tasks-10ms", "threads-2ms", "--scale", 1 / 32)
    for rows in run.values():
        for row in rows.values():
            assert {"cycles/s", "cycles/s vs redis-py"} <= row.keys()
        assert rows["redis-py"]["commands/cycle"] == [2]
    far = run["tasks-10ms"]
    assert far["dlock"]["round trip, ms"][0] >= 10
    assert far["redis-py, no pool"]["connections"] == [8]  # before the clock starts
    assert far["bare pipeline"]["commands/cycle"] == [2]


def test_compat_is_set_against_the_lock_that_it_replaces(tmp_path: Path) -> None:
    for rows in measured(tmp_path, "compat", "compat-asyncio").values():
        assert rows["redis-py"]["commands/cycle"] == [2]
        assert rows["dlock.compat"]["commands/cycle"] == [4]


def test_waiting_for_replicas_is_set_against_not_waiting(tmp_path: Path) -> None:
    rows = measured(tmp_path, "replicas")["replicas"]
    assert rows["the default"]["cycles/s vs replicas=0"][0] > 0


def test_a_multilock_is_timed_and_a_new_clients_calls_are_counted(tmp_path: Path) -> None:
    run = measured(tmp_path, "multilock", "cold", "--scale", 0.02)
    assert run["multilock"]["one lock"]["cycle vs one lock"] == [1]
    assert run["multilock"]["2 names"]["cycle, ms"][0] >= 20  # two round trips
    assert run["cold"]["bare pipeline"]["script calls"] == [40]
    assert run["cold"]["dlock"]["script calls"][0] >= 40


def test_keys_starts_are_counted_by_weight(tmp_path: Path) -> None:
    rows = measured(tmp_path, "shares", "--scale", 0.02)["shares"]
    for row in rows["gate"], rows["jobs"]:
        assert sum(row[f"starts at weight {weight}"][0] for weight in (1, 2, 4)) == 14


@pytest.mark.skipif(not (ROOT / ".git").exists(), reason="needs the history")
def test_a_baseline_commit_runs_beside_dlock_only(tmp_path: Path) -> None:
    rows = measured(tmp_path, "threads-2ms", "--scale", 0.03, "--baseline", "HEAD")["threads-2ms"]
    ours, earlier, peer = rows
    assert (ours, earlier.partition("@")[0], peer) == ("dlock", "dlock ", "redis-py")
    (now,), (before,) = rows[ours]["cycles/s"], rows[earlier]["cycles/s"]
    assert rows[ours]["cycles/s vs baseline"] == ([now / before] if before else [])
    assert rows[peer]["cycles/s vs baseline"] == []


def test_an_unknown_baseline_is_refused() -> None:
    run = bench("uncontended", "--baseline", "no-such-commit")
    assert run.returncode == 2
    assert "cannot take no-such-commit from git" in run.stderr


@pytest.fixture
def relayed():
    """Opens connections through a relay. Each is the client's socket and the server's."""
    with ExitStack() as stack:
        listener = stack.enter_context(socket.create_server(("127.0.0.1", 0)))
        listener.settimeout(20)

        def through(delay, count=1):
            url = f"redis://127.0.0.1:{listener.getsockname()[1]}"
            relay, pairs = stack.enter_context(Relay(url, delay)), []
            for _ in range(count):
                pairs.append((connect(relay.url), listener.accept()[0]))
                for link in pairs[-1]:
                    stack.enter_context(link).settimeout(20)
            return pairs

        yield through


def test_the_relay_passes_on_requests_while_it_holds_replies(relayed) -> None:
    ((client, server),) = relayed(3600)
    for _ in range(3):
        client.sendall(b"?")
        assert server.recv(1) == b"?"
        server.sendall(b"!")
    client.setblocking(False)
    with pytest.raises(BlockingIOError):
        client.recv(1)


def test_a_client_that_does_not_read_holds_up_nobody_and_loses_nothing(relayed) -> None:
    (slow, its_server), (client, server) = relayed(0.01, 2)
    flood = bytes(range(251)) * 80_000  # more than the kernel buffers
    its_server.sendall(flood)
    its_server.close()
    start = time.monotonic()
    server.sendall(b"!")
    assert client.recv(1) == b"!"
    assert time.monotonic() - start >= 0.01
    with slow.makefile("rb") as stream:
        whole = stream.read() == flood  # a failed assert would compare them byte by byte
    assert whole


def test_the_relay_carries_over_1024_descriptors(relayed, request) -> None:
    limits = soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    if 0 <= hard < 2048:
        pytest.skip("too few descriptors are allowed")
    if 0 <= soft < 2048:
        resource.setrlimit(resource.RLIMIT_NOFILE, (2048, hard))
        request.addfinalizer(lambda: resource.setrlimit(resource.RLIMIT_NOFILE, limits))
    pairs = relayed(0.002, 300)  # of four sockets each
    for number, (_, server) in enumerate(pairs):
        server.sendall(b"%d" % number)
    assert [int(client.recv(8)) for client, _ in pairs] == list(range(300))
