"""`dlock serve`. No test uses the default port, where a developer's own Redis may be."""

import contextlib
import signal
import socket

import pytest
import redis
from click.testing import CliRunner

import dlock
from dlock.cli import main
from support.commands import DLOCK, Terminal
from support.waiting import eventually


@pytest.fixture
def serving():
    with contextlib.closing(Terminal([*DLOCK, "serve", "--port", "0"])) as terminal:
        yield terminal, terminal.expect("Ready").strip()


def refuses(url):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", int(url.rpartition(":")[2]))) != 0


@pytest.mark.parametrize("ending", [signal.SIGTERM, signal.SIGKILL], ids=lambda it: it.name)
def test_it_serves_locks_until_it_is_stopped(serving, ending):
    terminal, url = serving
    assert url.startswith("redis://127.0.0.1:")
    with dlock.Client(url) as client, client.lock("a") as grant:
        assert grant.valid
    terminal.signal(ending)
    assert terminal.status() == (0 if ending == signal.SIGTERM else -ending)
    eventually(lambda: refuses(url))


def test_it_ends_with_its_server(serving):
    terminal, url = serving
    with redis.Redis.from_url(url) as admin:
        admin.shutdown(nosave=True)
    assert terminal.status() == 69
    assert "has stopped" in terminal.read()


def test_a_port_that_is_taken():
    with socket.create_server(("127.0.0.1", 0)) as taken:
        argv = [*DLOCK, "serve", "--port", str(taken.getsockname()[1])]
        with contextlib.closing(Terminal(argv)) as terminal:
            assert terminal.status() == 69
            assert "already in use; --port 0 picks a free one" in terminal.read()


def test_a_port_that_cannot_be():
    assert CliRunner().invoke(main, ["serve", "--port", "65536"]).exit_code == 2


def test_url_names_the_port_and_never_another_host():
    argv = [*DLOCK, "serve", "--url", "redis://127.0.0.1:0", "--namespace", "any"]
    with contextlib.closing(Terminal(argv)) as terminal:
        assert not refuses(terminal.expect("Ready").strip())
    refusal = CliRunner().invoke(main, ["serve", "--url", "redis://:secret@example.invalid:0"])
    assert (refusal.exit_code, "secret" in refusal.output) == (2, False)
