"""What is valid, but most likely not meant, gets a warning that says what to write."""

import pickle
from datetime import timedelta

import pytest

import dlock
from support.kinds import HELD, handle

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

CLIENTS = dlock.Client, dlock.asyncio.Client


@pytest.mark.parametrize("kind", HELD)
@pytest.mark.parametrize("meant", [5, 0.5, 1.0, timedelta(seconds=5), None])
def test_a_timeout_in_the_place_of_blocking(client, kind, meant):
    with pytest.warns(UserWarning, match=r"write acquire\(timeout="):
        assert handle(client, kind, "name").acquire(meant)


@pytest.mark.threads
def test_the_warning_points_at_the_call_and_flags_get_none(client):
    lock = client.lock("name")
    assert all(lock.acquire(flag) for flag in (True, False, 1, 0))
    with pytest.warns(UserWarning, match="waits for ever") as caught:
        lock.acquire(5)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("make", CLIENTS)
def test_a_namespace_in_the_environment_that_the_client_ignores(make, url, monkeypatch):
    monkeypatch.setenv("DLOCK_NAMESPACE", "billing")
    with pytest.warns(UserWarning, match=r"write Client\(namespace=os\.environ") as caught:
        client = make(url)
    assert caught[0].filename == __file__
    pickle.loads(pickle.dumps(client))
    make(url, namespace="dlock")
    monkeypatch.setenv("DLOCK_NAMESPACE", "dlock")
    make(url)


def test_replicas_are_ignored_in_memory(connect, namespace):
    with connect(f"memory://{namespace}", replicas=1).lock("name") as grant:
        assert grant.valid
