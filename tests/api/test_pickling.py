"""Clients and handles that are pickled, as `multiprocessing` does with arguments."""

import enum
import pickle

import pytest

import dlock
from support.waiting import eventually

HANDLES = {
    "lock": lambda client: client.lock("name"),
    "hold": lambda client: client.lock("name").hold(1),
    "rwlock": lambda client: client.rwlock("name"),
    "condition": lambda client: client.lock("name").condition("ready"),
    "semaphore": lambda client: client.semaphore("name", 1),
    "multilock": lambda client: client.multilock(["name", "other"]),
    "latch": lambda client: client.latch("name", 1),
    "barrier": lambda client: client.barrier("name", 2),
    "election": lambda client: client.election("name", "value"),
}


def copy_of(thing):
    return pickle.loads(pickle.dumps(thing))


@pytest.mark.parametrize("make", HANDLES.values(), ids=HANDLES)
def test_every_handle_can_be_pickled(client, make):
    handle = make(getattr(client, "raw", client))
    copy = copy_of(handle)
    assert type(copy) is type(handle)
    assert getattr(copy, "name", None) == getattr(handle, "name", None)


@pytest.mark.threads
@pytest.mark.parametrize("kind", ["lock", "semaphore", "multilock"])
def test_a_copy_is_the_same_lock_and_holds_nothing(client, kind):
    lock = HANDLES[kind](client)
    with lock:
        other, copy = copy_of((client, lock))
        assert not copy.owned()
        assert not copy.acquire(blocking=False)
        with pytest.raises(dlock.NotOwnerError):
            copy.release()
    with other, copy:
        assert not lock.acquire(blocking=False)


@pytest.mark.threads
def test_two_copies_are_two_owners(client):
    with copy_of(client) as first, first.lock("name") as grant:
        with copy_of(client) as second:
            assert not second.lock("name").acquire(blocking=False)
        assert grant.valid


async def test_an_asyncio_copy_is_the_same_lock_and_holds_nothing(aclient):
    async with aclient.lock("name"), copy_of(aclient) as other:
        assert not await other.lock("name").acquire(blocking=False)


@pytest.mark.threads
def test_a_copy_for_each_job_does_not_open_a_connection_each(start_server, connect):
    server = start_server()
    client = connect(server.url)
    for _ in range(50):
        with copy_of(client.lock("name")):
            pass
    assert server.redis.info("stats")["total_connections_received"] < 10
    copy_of(client).close()
    with copy_of(client) as fresh, fresh.lock("name") as grant:
        assert grant.valid
    eventually(lambda: server.redis.info("clients")["connected_clients"], 1)


class Word(str, enum.Enum):  # noqa: UP042  (this kind formats as "Word.A", not as its value)
    A = "a"


def test_a_str_subclass_is_the_same_text_as_its_value(connect):
    plain, fancy = connect(namespace="a"), connect(namespace=Word.A)
    name = enum.Enum("Name", {"X": f"name-{id(plain)}"}, type=str).X
    with fancy.multilock([name, name.value]):
        assert not plain.lock(name.value).acquire(blocking=False)
    with plain.lock(name.value, owner="a"):
        lock = fancy.lock(name, owner=Word.A)
        with lock:
            assert not lock.condition(Word.A).queue_length()
            assert [info.name for info in fancy.infos(name)] == [name.value]
            assert fancy.info(name).holders
    with fancy.election(name, Word.A).lead():
        assert plain.election(name.value).leader().value == "a"
        assert type(lock.name) is type(lock.condition(Word.A).name) is str
