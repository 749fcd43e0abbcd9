"""One call may touch more records than the 8,000 values that Lua's `unpack` can pass on."""

import json

import pytest

from dlock._protocol import scripts

pytestmark = [pytest.mark.threads, pytest.mark.fair]

HOLDS = 8100
LEASE = 600_000


@pytest.fixture
def key(namespace):
    return f"{namespace}:{{name}}"


@pytest.fixture
def send(server, key):
    def send(kind, operation, **fields):
        script = scripts.engine(kind, operation).source
        request = json.dumps({"id": "other", "lease": LEASE} | fields)
        return server.redis.eval(script, 1, key, request, "0", "")

    return send


@pytest.fixture
def hold_many(server, key, send):
    """Gives one named owner thousands of holds, by copying a real one, and returns their ids."""

    def hold_many(kind):
        entry = {"owner": "job", "named": True, "count": 1, "mode": "exclusive", "limit": HOLDS}
        send(kind, "acquire", id="client.0", seq=1, entry=entry)
        records = {id.decode(): json.loads(text) for id, text in server.redis.hgetall(key).items()}
        ids = [f"client.{n}" for n in range(HOLDS)]
        records |= {id: records["client.0"] | {"id": id} for id in ids}
        records["state"] |= {"held": HOLDS, "live": HOLDS}
        records["owner:exclusive:job"]["holds"] = ids
        server.redis.hset(key, mapping={id: json.dumps(record) for id, record in records.items()})
        return ids

    return hold_many


def for_owner(send, kind, **fields):
    return send(kind, "for_owner", owner="job", mode="exclusive", **fields, **{"except": {}})


def test_another_client_extends_thousands_of_an_owners_grants(connect, server, key):
    taken = connect().semaphore("name", 5000, owner="job", renew=False, lease=600)
    for _ in range(4100):
        assert taken.acquire()
    connect().semaphore("name", 5000, owner="job").extend(6000)
    records = map(json.loads, server.redis.hvals(key))
    leases = [one["deadline"] - one["since"] for one in records if one.get("role") == "hold"]
    assert len(leases) == 4100
    assert min(leases) >= 6_000_000


@pytest.mark.parametrize("kind", ["lock", "semaphore"])
def test_thousands_of_holds_are_released_for_their_owner(hold_many, send, server, key, kind):
    ids = hold_many(kind)
    for_owner(send, kind, count=HOLDS)
    assert {json.loads(text)["role"] for text in server.redis.hmget(key, ids)} == {"done"}
    assert json.loads(server.redis.hget(key, "state"))["live"] == 0


def test_thousands_of_entries_are_deleted(hold_many, send, server, key):
    ids = hold_many("semaphore")
    reply = send("semaphore", "update", updates=[{"id": id, "count": 0} for id in ids])
    assert reply.count(b" left ") == HOLDS
    assert server.redis.hkeys(key) == [b"state"]


def test_thousands_of_expired_holds_last_as_long_as_their_owners_latest(
    hold_many, send, server, key
):
    *expired, latest = hold_many("lock")
    record = json.loads(server.redis.hget(key, latest))
    server.redis.hset(
        key, mapping={id: json.dumps(record | {"id": id, "deadline": 1}) for id in expired}
    )
    for_owner(send, "lock", span=1)
    deadlines = {json.loads(text)["deadline"] for text in server.redis.hmget(key, expired)}
    assert deadlines == {record["deadline"]}
