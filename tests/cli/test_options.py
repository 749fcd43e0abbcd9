"""--url, and the options that go wherever it does."""

import os
import subprocess

import pytest
from click.testing import CliRunner

import dlock
from dlock.cli import main
from support.commands import DLOCK, Commands
from support.waiting import PATIENCE

COMMANDS = ["ls", "show a", "top", "break -y a", "deadlocks", "doctor", "run a -- true", "demo"]
COMMANDS += ["limit a"]


@pytest.fixture
def given(monkeypatch):
    """What the command gives its client, which then fails as unavailable."""
    given = {}

    def refuse(url, **options):
        given.update(options)
        raise dlock.UnavailableError("that will do")

    monkeypatch.setattr(dlock, "Client", refuse)
    return given


@pytest.mark.parametrize("line", COMMANDS)
@pytest.mark.parametrize(("typed", "grace"), [("lease", True), ("1.5m", 90), ("0", 0)])
def test_they_reach_the_client(given, dead_url, line, typed, grace):
    command, *args = line.split()
    Commands(dead_url, "a")(command, "--replicas", "2", "--restart-grace", typed, *args, status=69)
    assert given["replicas"] == 2
    assert (given["restart_grace"], given["restart_grace"] is True) == (grace, grace is True)


@pytest.mark.parametrize("command", ["ls", "run", "serve"])
@pytest.mark.parametrize(
    "option",
    [
        "--replicas -1",
        "--replicas all",
        "--restart-grace -1",
        "--restart-grace nan",
        "--restart-grace 8d",
        "--restart-grace job",
    ],
)
def test_a_bad_value_is_bad_usage(dead_url, command, option):
    result = CliRunner().invoke(main, [command, *option.split(), "--url", dead_url, "--", "true"])
    assert result.exit_code == 2
    assert f"Invalid value for '{option.split()[0]}'" in result.output


@pytest.mark.parametrize(
    ("options", "status"),
    [
        ("-n --restart-grace 1h", 1),
        ("-n --restart-grace lease --lease 1h", 1),
        ("-w 8 --restart-grace lease --lease 2", 7),
        ("-n --replicas 1", 69),
    ],
)
def test_a_run_on_a_lone_server_that_has_just_started(start_server, options, status):
    cli = Commands(start_server().url, "shop")
    argv = cli.argv("run", *options.split(), "job", "--", "sh", "-c", "exit 7")
    done = subprocess.run(argv, timeout=2 * PATIENCE, check=False, capture_output=True, text=True)
    assert done.returncode == status
    assert status != 1 or "has just started" in done.stderr


@pytest.mark.parametrize("line", [*COMMANDS, "serve"])
def test_a_memory_url_is_bad_usage(line):
    command, *args = line.split()
    result = CliRunner().invoke(main, [command, "--url", "memory://x", *args])
    assert result.exit_code == 2
    assert "--url: a memory:// server lives inside one process" in result.stderr


@pytest.mark.parametrize("line", [line for line in COMMANDS if line != "demo"])
@pytest.mark.parametrize("variable", ["DLOCK_URL", "REDIS_URL"])
def test_so_is_one_from_the_environment(line, variable):
    result = CliRunner().invoke(main, line.split(), env={"DLOCK_URL": "", variable: " Memory://x"})
    assert result.exit_code == 2
    assert f"{variable}: a memory:// server" in result.stderr


def test_a_memory_url_that_is_overridden_does_no_harm(url, namespace):
    Commands(url, namespace)("ls", env={"DLOCK_URL": "memory://x"})
    env = {"DLOCK_URL": url, "REDIS_URL": "memory://x"}
    assert CliRunner().invoke(main, ["ls", "--namespace", namespace], env=env).exit_code == 0


@pytest.mark.parametrize("line", COMMANDS)
@pytest.mark.parametrize(
    ("value", "typed", "expected"),
    [("shop", [], "shop"), ("", [], "dlock"), ("shop", ["--namespace", "dlock"], "dlock")],
)
def test_the_environment_gives_the_default_namespace(given, dead_url, line, value, typed, expected):
    command, *args = line.split()
    argv = [command, "--url", dead_url, *typed, *args]
    CliRunner().invoke(main, argv, env={"DLOCK_NAMESPACE": value})
    assert given["namespace"] == expected


@pytest.mark.parametrize("line", COMMANDS)
def test_no_command_warns_that_the_variable_is_ignored(dead_url, line):
    command, *args = line.split()
    argv = [*DLOCK, command, "--url", dead_url, "--namespace", "dlock", *args]
    env = os.environ | {"DLOCK_NAMESPACE": "shop"}
    done = subprocess.run(argv, env=env, check=False, capture_output=True, text=True)
    assert done.returncode == 69
    assert "DLOCK_NAMESPACE" not in done.stderr


def test_a_bad_namespace_from_the_environment_is_traced_to_it():
    result = CliRunner().invoke(main, ["ls"], env={"DLOCK_NAMESPACE": "{a}"})
    assert result.exit_code == 2
    assert "DLOCK_NAMESPACE: namespace must not" in result.stderr


def test_the_library_takes_no_namespace_from_the_environment(url, namespace, monkeypatch):
    monkeypatch.setenv("DLOCK_NAMESPACE", namespace)
    with pytest.warns(UserWarning, match="DLOCK_NAMESPACE"):
        client = dlock.Client(url)
    with client, client.lock(namespace):
        assert Commands(url, "dlock").json("show", namespace)["holders"]
