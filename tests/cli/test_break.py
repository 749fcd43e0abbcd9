"""`dlock break`."""

import pytest

from support.commands import Commands
from support.waiting import PATIENCE

pytestmark = [pytest.mark.threads, pytest.mark.fair]


@pytest.fixture
def cli(url, namespace):
    return Commands(url, namespace)


def test_the_holder_is_told_and_the_queue_is_served(cli, lock, rival, enqueue):
    lock.acquire()
    grant, waiter = lock.grant, enqueue(rival, rival.acquire)
    out = cli("break", "name", "--yes").stdout
    assert "Took name from 1 holder" in out
    assert str(grant.token) in out
    assert grant.lost.wait(PATIENCE)
    assert waiter.result()


def test_without_a_terminal_even_a_piped_yes_is_refused(cli, lock):
    with lock:
        assert "--yes" in cli("break", "name", status=2, input="y\n").stderr
        assert lock.locked()


@pytest.mark.parametrize(("keys", "status"), [("y\n", 0), ("\n", 1), ("\x04", 1)])
def test_it_shows_the_holder_and_asks(cli, lock, keys, status):
    lock.acquire()
    token = lock.token
    with cli.on_terminal("break", "name") as terminal:
        assert str(token) in terminal.expect("[y/N]")
        assert lock.locked()
        terminal.type(keys)
        assert terminal.status() == status
    assert lock.locked() == bool(status)


def test_one_who_took_over_during_the_question_is_spared(cli, lock, rival):
    lock.acquire()
    with cli.on_terminal("break", "name") as terminal:
        terminal.expect("[y/N]")
        lock.release()
        with rival:
            terminal.type("y\n")
            assert terminal.status() == 1
            assert rival.locked()
        assert "spared" in terminal.read()


def test_up_to_and_the_shape_of_the_answer(cli, client):
    permits = [client.semaphore("s", 3) for _ in range(3)]
    tokens = [each.acquire() and each.token for each in permits]
    nothing = cli.json("break", "s", "-y", "--up-to", str(tokens[0] - 1), status=1)
    assert nothing == {"name": "s", "broken": []}
    answer = cli.json("break", "s", "-y", "--up-to", str(tokens[1]))
    assert [party["token"] for party in answer["broken"]] == tokens[:2]
    assert [party.token for party in client.info("s").holders] == tokens[2:]


def test_nothing_to_break(cli, client):
    assert "is not held" in cli("break", "name", status=1).stderr
    client.latch("gate", 2).count_down()
    assert "is a latch" in cli("break", "gate", "--yes", status=1).stderr


def test_a_foreign_key_is_left_alone(cli, server, namespace):
    server.redis.set(key := f"{namespace}:{{name}}", "theirs")
    assert "Error: " in cli("break", "name", "--yes", status=1).stderr
    assert server.redis.get(key) == b"theirs"
