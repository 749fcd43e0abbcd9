"""What scripts see of the `dlock` command, by running both versions: exit statuses and JSON."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys

import pytest
from click.testing import CliRunner

import dlock
from dlock.cli import main
from released import remote
from support.kinds import go_through
from support.processes import Child
from support.waiting import LONG, PATIENCE, eventually

pytestmark = pytest.mark.threads

# A test run that a shell started in the background would hand down an ignored SIGINT.
MAIN = """
import runpy, signal
signal.signal(signal.SIGINT, signal.default_int_handler)
runpy.run_module("dlock", run_name="__main__")
"""


def invoke(*args, env=None):
    result = CliRunner().invoke(main, args, env=env, catch_exceptions=False)
    return result.exit_code, result.stdout


def shape(value, path="$"):
    """Every path in a JSON value with its type, and the values that scripts select by."""
    if isinstance(value, dict):
        return {path + " is an object"}.union(*(shape(v, f"{path}.{k}") for k, v in value.items()))
    if isinstance(value, list):
        return {path + " is a list"}.union(*(shape(item, f"{path}[]") for item in value))
    if isinstance(value, bool | None) or path.endswith((".kind", ".mode", ".check", ".topology")):
        return {f"{path} is {value}"}
    return {f"{path} is a {'string' if isinstance(value, str) else 'number'}"}


@pytest.fixture
def _busy(client, spawn):
    """Every kind in use, and two owners in a deadlock."""
    for owner in "ab":
        client.lock(owner, owner=owner).acquire()
    for owner, name in ("ab", "ba"):
        spawn(client.lock(name, owner=owner).acquire)
        eventually(client.lock(name).queue_length, 1)
    spawn(go_through, client, "condition", "condition")
    eventually(client.lock("condition").condition().queue_length, 1)
    spawn(client.barrier("barrier", 2).wait)
    eventually(lambda: client.barrier("barrier", 2).n_waiting, 1)
    client.barrier("broken", 2).abort()
    client.semaphore("semaphore", 2).acquire()
    client.latch("latch", 2).count_down()
    client.election("election", "value").lead().__enter__()


@pytest.mark.usefixtures("_busy")
@pytest.mark.parametrize(
    ("line", "status"),
    [
        ("ls", 0),
        ("ls unused*", 0),
        ("top", 0),
        ("show a", 0),
        ("show condition", 0),
        ("show unused", 1),
        ("break -y semaphore", 0),
        ("break -y unused", 1),
        ("break -y --up-to 1 a", 1),
        ("deadlocks", 1),
        ("doctor", 0),
    ],
)
def test_json(line, status, in_release, client, url, namespace):
    args = *line.split(), "--json", "--url", url, "--namespace", namespace
    old_status, old = in_release(invoke, *args)
    client.semaphore("semaphore", 2).acquire()
    new_status, new = invoke(*args)
    assert old_status == new_status == status
    assert shape(json.loads(old)) - shape(json.loads(new)) == set()


@pytest.mark.since("f843618")
@pytest.mark.parametrize(
    "line",
    [
        "ls",
        "top",
        "show gate",
        "show jobs",
        "limit gate",
        "limit jobs --key a",
        "limit jobs --permits 1 --per-key none --rate 600/1m",
        "limit jobs --key b --weight 2 --permits 1",
        "limit jobs --reset",
        "break -y gate",
    ],
)
def test_json_of_gates_and_job_queues(line, in_release, client, spawn, url, namespace):
    gate, jobs = client.gate("gate", 2, per_key=1, rate=(9, LONG)), client.jobs("jobs", 1)
    jobs.configure(key="a", weight=3)
    for key in "ab":
        jobs.submit("text", key=key)
    jobs.take().__enter__()
    args = *line.split(), "--json", "--url", url, "--namespace", namespace
    gate.acquire(key="a", priority=1)
    spawn(gate.acquire, key="a")
    eventually(gate.queue_length, 1)
    (old_status, old), (new_status, new) = in_release(invoke, *args), invoke(*args)
    assert old_status == new_status == 0
    assert shape(json.loads(old)) - shape(json.loads(new)) == set()


@pytest.mark.since("f843618")
def test_the_server_and_namespace_come_from_the_environment(in_release, client, url, namespace):
    args, env = ("show", "held"), {"DLOCK_URL": url, "DLOCK_NAMESPACE": namespace}
    with client.lock("held"):
        assert in_release(invoke, *args, env=env)[0] == invoke(*args, env=env)[0] == 0


@pytest.mark.parametrize(
    ("line", "status"),
    [("deadlocks", 0), ("show", 2), ("ls --nonsense", 2), ("break held", 2), ("run held", 2)],
)
def test_statuses_without_json(line, status, in_release, client, url, namespace):
    args = *line.split(), "--url", url, "--namespace", namespace
    with client.lock("held"):
        assert in_release(invoke, *args)[0] == invoke(*args)[0] == status


class Command(Child):
    def __init__(self, source, args, **options):
        options = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE} | options
        argv = [sys.executable, "-c", MAIN, *args]
        self.launch(argv, text=True, **options, **remote.importing(source))

    def status(self):
        """As a shell would give it."""
        code = self.process.wait(PATIENCE)
        return code if code >= 0 else 128 - code

    def close(self):
        with self.process:
            self.kill()


@pytest.fixture
def both(old_source, url, namespace, _cleanup):
    """`both("ls")` starts the command of each version. `{}` becomes `old` or `new`."""

    def start(command, *args, url=url, **options):
        args = command, "--url", url, "--namespace", namespace, *args
        return [
            _cleanup(Command(source, [arg.replace("{}", version) for arg in args], **options))
            for version, source in {"old": old_source, "new": remote.location()}.items()
        ]

    return start


def statuses(commands):
    return [command.status() for command in commands]


@pytest.mark.parametrize(
    ("args", "status"),
    [
        (["{}", "--", "sh", "-c", '[ $DLOCK_NAME = {} -a "$DLOCK_TOKEN" -gt 0 ] && exit 7'], 7),
        (["{}", "--", "sh", "-c", "kill -TERM $$"], 143),
        (["{}", "--", "/"], 126),
        (["{}", "--", "./no-such-command"], 127),
        (["-n", "held", "--", "true"], 1),
        (["-w", "10ms", "-E", "9", "held", "--", "true"], 9),
    ],
)
def test_the_status_of_a_run(args, status, both, client):
    with client.lock("held"):
        assert statuses(both("run", *args)) == [status, status]


@pytest.mark.since("f843618")
@pytest.mark.parametrize(("key", "status"), [("busy", 1), ("{}", 7)])
def test_the_status_of_a_run_at_a_gate(key, status, both, client):
    options = f"-n --gate --permits 3 --per-key 1 --rate 9/1m --priority 2 --key {key}"
    with client.gate("name", 3).hold(key="busy"):
        runs = both("run", *options.split(), "name", "-c", "exit 7")
        assert statuses(runs) == [status, status]


def test_a_run_that_loses_its_lock(both, client):
    # After a slow acquire f7e182c never subscribes, and learns of a break only when it renews.
    runs = both("run", "--lease", "15", "{}", "--", "sh", "-c", "echo; exec sleep 60")
    for run, name in zip(runs, ["old", "new"], strict=True):
        assert run.process.stdout.readline()
        assert client.break_lock(name)
    assert statuses(runs) == [75, 75]


def test_an_unreachable_server(both, dead_url):
    commands = both("ls", url=dead_url) + both("run", "name", "--", "true", url=dead_url)
    assert statuses(commands) == [69] * 4


def test_a_closed_pipe(both, client):
    read, write = os.pipe()
    os.close(read)
    with client.lock("held"), os.fdopen(write) as pipe:
        assert statuses(both("ls", stdout=pipe)) == [141, 141]


def test_ctrl_c(old_source):
    for source in (old_source, remote.location()):
        with socket.create_server(("127.0.0.1", 0)) as silent:
            silent.settimeout(PATIENCE)
            url = f"redis://127.0.0.1:{silent.getsockname()[1]}"
            command = Command(source, ["ls", "--url", url])
            with contextlib.closing(command), silent.accept()[0]:
                command.signal(signal.SIGINT)
                assert command.status() == 130


def test_serve_prints_its_url_and_ends_well(both):
    servers = both("serve", url="redis://127.0.0.1:0")
    for server in servers:
        assert server.process.stdout.readline().startswith("redis://127.0.0.1:")
        server.signal(signal.SIGTERM)
    assert statuses(servers) == [0, 0]


@pytest.mark.before("f843618")
def test_format_1_stays_away_from_gates_and_job_queues(client, old, in_release, url, namespace):
    jobs = client.jobs("jobs", 1)
    jobs.submit(b"\xff is not JSON", key="a")
    with client.gate("gate", 1), client.lock("lock"):
        for name in ("gate", "jobs"):
            with pytest.raises(dlock.ConflictError, match="newer format"):
                old.semaphore(name, 5).acquire(blocking=False)
        status, listed = in_release(invoke, "ls", "--json", "--url", url, "--namespace", namespace)
    assert (status, [it["name"] for it in json.loads(listed)]) == (0, ["lock"])
    assert jobs.queue_length() == 1
    assert old.lock("gate").acquire(blocking=False)
