"""Writes that Redis itself fences."""

import asyncio
import contextlib

import pytest
import redis

import dlock
from support.topologies import Cluster, say
from support.waiting import STEADY, eventually, throughout


@pytest.fixture
def key(namespace):
    """Keys in the slot of the lock "name"."""
    return lambda part="data": f"{namespace}/{{name}}/{part}"


def is_redis_6(client):
    return client.servers()[0].version.startswith("6.")


def read(client, key):
    with client.semaphore("name}reader", 1).hold() as grant, grant.transaction() as tx:
        tx.get(key)
    return tx.results[0]


@pytest.mark.parametrize("where", ["server", "memory"])
def test_commands_run_at_the_end_and_give_redis_pys_results(connect, url, namespace, key, where):
    client = connect(url if where == "server" else f"memory://{namespace}")
    binary = bytes(range(256)) + b"%41\r\n"
    with client.lock("name") as grant:
        with grant.transaction() as tx:
            tx.set(key(), binary).get(key())
            tx.set(key(), "no", nx=True)
            tx.mget(key(), key("missing"))
            tx.incrby(key("count"), 2**52)
            tx.hset(key("hash"), mapping={"é": 1.5})
            tx.hgetall(key("hash"))
            tx.zadd(key("zset"), {"a": 1})
            tx.zrange(key("zset"), 0, -1, withscores=True)
            tx.lrange(key("empty"), 0, -1)
            tx.publish(key("channel"), "news")
            tx.execute_command("strlen", key())
            assert read(client, key()) is None
        hashed, scored = {"é".encode(): b"1.5"}, [(b"a", 1.0)]
        expected = [True, binary, None, [binary, None], 2**52, 1, hashed, 1, scored, [], 0, 261]
        assert tx.results == expected
        assert [holder.token for holder in client.info("name").holders] == [grant.token]
    assert not client.lock("name").locked()


def test_every_kind_of_grant_has_one(client, key):
    client.jobs("name}jobs", 1).submit("job")
    holds = [
        client.lock("name", owner="job"),
        client.rwlock("name").read,
        client.semaphore("name}semaphore", 2),
        client.gate("name}gate", 2, per_key=1).hold(key="tenant"),
        client.election("name}election").lead(),
        client.multilock(["name}a", "name}b"]),
        client.jobs("name}jobs", 1).take(),
    ]
    for count, hold in enumerate(holds, 1):
        with hold as held, getattr(held, "grant", held).transaction() as tx:
            tx.incr(key())
        assert tx.results == [count]


def test_a_body_that_raises_sends_nothing(client, key):
    def write(grant):
        with grant.transaction() as tx:
            tx.set(key(), 1)
            raise KeyError

    with client.lock("name") as grant, pytest.raises(KeyError):
        write(grant)
    assert read(client, key()) is None


def test_a_grant_that_has_ended_writes_nothing(client, key):
    with client.lock("name") as grant:
        pass
    with client.lock("name"), pytest.raises(dlock.LockLostError), grant.transaction() as tx:
        tx.set(key(), 1)
    assert read(client, key()) is None
    with pytest.raises(RuntimeError, match="only after"):
        _ = tx.results


def expire(server, client, lock_key):
    server.redis.pexpire(lock_key, 0)


def break_(server, client, lock_key):
    client.break_lock("name")


def replace_by_another_kind(server, client, lock_key):
    server.redis.delete(lock_key)
    client.semaphore("name", 1).acquire()


def pass_to_another(server, client, lock_key):
    server.redis.delete(lock_key)
    client.lock("name").acquire()


@pytest.mark.parametrize("harm", [expire, break_, replace_by_another_kind, pass_to_another])
@pytest.mark.parametrize("names", ["name", ["a", "name"]], ids=["lock", "multilock"])
def test_a_write_that_is_overtaken_on_its_way_does_not_land(
    connect, client, server, proxy, actor, namespace, key, names, harm
):
    slow, holder = connect(proxy.url), actor()
    lock = slow.lock(names) if isinstance(names, str) else slow.multilock(names)
    holder(lock.acquire)
    grant = holder(lambda: lock.grant)

    def write(value):
        with grant.transaction() as tx:
            tx.set(key(), value)

    holder(write, "fresh")
    trap = proxy.hold_request(lambda command: b"stale" in command)
    writing = holder.start(write, "stale")
    trap.wait()
    harm(server, client, f"{namespace}:{{name}}")
    trap.deliver()
    with pytest.raises(dlock.LockLostError, match="'name'"):
        writing.result()
    assert server.redis.get(key()) in ("fresh", b"fresh")
    assert grant.lost.is_set()


def test_a_holder_that_is_paused_past_its_lease_cannot_write(worker, client, key):
    paused = worker()
    paused(f"lock = client.lock('name', lease={STEADY}); lock.acquire(); grant = lock.grant")
    paused("tx = grant.transaction(); tx.__enter__(); tx.set(key, 'stale'); None", key=key())
    paused.pause()
    with client.lock("name") as grant, grant.transaction() as tx:
        tx.set(key(), "fresh")
    paused.resume()
    with pytest.raises(dlock.LockLostError):
        paused("tx.__exit__(None, None, None)")
    assert read(client, key()) == b"fresh"


def test_a_resend_has_one_effect_and_the_same_results_even_after_a_loss(
    connect, client, proxy, spawn, key
):
    lock = connect(proxy.url).lock("name")
    lock.acquire()
    grant = lock.grant

    def count(step):
        with grant.transaction() as tx:
            tx.incrby(key(), step)
        return tx.results

    assert count(1) == [1]
    proxy.drop_reply(lambda command: b"INCRBY" in command)
    assert count(10) == [11]
    trap = proxy.hold_reply(lambda command: b"INCRBY" in command)
    counting = spawn(count, 100)
    trap.wait()
    client.break_lock("name")
    proxy.cut()
    assert counting.result() == [111]
    assert read(client, key()) == b"111"


@pytest.mark.threads
def test_a_copy_that_outlives_its_receipt_does_not_run_again(
    connect, server, proxy, namespace, key
):
    lock_key = f"{namespace}:{{name}}"
    with connect(proxy.url).lock("name") as grant:
        trap = proxy.hold_request(lambda command: b"INCRBY" in command, cut=True)
        with grant.transaction() as tx:
            tx.incr(key())
        records = server.redis.hgetall(lock_key).items()
        (receipt,) = (id for id, record in records if "answer" in str(record))
        server.redis.hdel(lock_key, receipt)
        trap.deliver()
        eventually(lambda: server.redis.hexists(lock_key, receipt))
    assert int(server.redis.get(key())) == 1


def test_a_resend_that_finds_another_kind_does_not_say_that_nothing_ran(
    connect, client, proxy, spawn, key
):
    (lock := connect(proxy.url).lock("name")).acquire()
    grant = lock.grant

    def count():
        with grant.transaction() as tx:
            tx.incr(key())

    count()
    trap = proxy.hold_reply(lambda command: b"INCRBY" in command)
    counting = spawn(count)
    trap.wait()
    client.break_lock("name")
    client.semaphore("name", 1).acquire()
    proxy.cut()
    with pytest.raises(dlock.UnavailableError, match="reply was lost"):
        counting.result()


def test_a_long_reply_is_not_kept_for_a_resend(connect, server, proxy, namespace, key):
    server.redis.set(key(), blob := bytes(2**20))
    with connect(proxy.url).lock("name") as grant:
        with grant.transaction() as tx:
            tx.get(key())
        assert tx.results == [blob]
        assert sum(map(len, server.redis.hvals(f"{namespace}:{{name}}"))) < 2000
        proxy.drop_reply(lambda command: b"INCRBY" in command)
        with pytest.raises(redis.ResponseError, match="has run"), grant.transaction() as tx:
            tx.get(key()).incr(key("count"))
    assert tx.results[1] == int(server.redis.get(key("count"))) == 1


def test_a_command_that_fails_while_it_runs_is_raised_as_by_multi(client, key):
    with client.lock("name") as grant:
        with pytest.raises(redis.ResponseError, match="WRONGTYPE"), grant.transaction() as tx:
            tx.set(key(), 1).rpush(key(), 2).incr(key()).incrby(key(), 2**53)
        assert grant.valid
    assert tx.results[::2] == [True, 2]
    assert "too large" in str(tx.results[3])


@pytest.mark.parametrize(
    ("words", "error"),
    [
        (["RPUSH", "list"], "number of arguments"),
        (["GET", "a", "b"], "number of arguments"),
        (["XGROUP", "NONSENSE", "a"], "no such command"),
        (["XGROUP", "CREATE", "a"], "number of arguments"),
        (["NONSENSE"], "no such command"),
        (["MULTI"], "script"),
        (["select", 1], "cannot be part"),
        (["FLUSHALL"], "cannot be part"),
        ([""], "cannot be part"),
        (["DEL", *range(7000)], "split it"),
        (["DEL", "LOCK"], "own key"),
    ],
)
@pytest.mark.threads
def test_a_bad_command_is_refused_before_anything_is_written(client, namespace, key, words, error):
    if words[0] == "XGROUP" and is_redis_6(client):
        pytest.skip("Redis 6.2 does not describe subcommands")
    words = [f"{namespace}:{{name}}" if word == "LOCK" else word for word in words]
    with client.lock("name") as grant:
        with pytest.raises(ValueError, match=error), grant.transaction() as tx:
            tx.set(key(), 1).execute_command(*words)
        assert grant.valid
    assert read(client, key()) is None


@pytest.mark.threads
def test_mistakes_that_would_pass_in_silence_raise(client, key):
    with client.lock("name") as grant:
        with pytest.raises(RuntimeError, match="inside"):
            grant.transaction().set(key(), 1)
        with grant.transaction() as tx:
            with pytest.raises(TypeError, match=r"tx\.results"):
                bool(tx.exists(key()))
            with pytest.raises(TypeError, match="block ends"):
                tx.execute()
            with pytest.raises(TypeError, match="WATCH"):
                tx.watch(key())
            with pytest.raises(redis.DataError):
                tx.set(key(), None)
        with pytest.raises(RuntimeError, match="inside"):
            tx.set(key(), 1)


async def test_in_asyncio_it_stays_on_its_loop(aclient):
    async def elsewhere(grant):
        async with grant.transaction():
            pass

    async with aclient.lock("name") as grant:
        with pytest.raises(RuntimeError, match="event loop"):
            await asyncio.to_thread(asyncio.run, elsewhere(grant))


@pytest.mark.threads
def test_a_full_server_refuses_all_of_it(start_server, connect):
    server = start_server()
    with connect(server.url).lock("name") as grant:
        server.redis.set("old", 1)
        server.redis.config_set("maxmemory", 1)
        with pytest.raises(dlock.UnavailableError, match="memory"), grant.transaction() as tx:
            tx.set("new", 1).delete("old")
    assert (server.redis.exists("old"), server.redis.exists("new")) == (1, 0)


@pytest.mark.threads
def test_a_missing_right_refuses_all_of_it(start_server, connect):
    server = start_server()
    if is_redis_6(connect(server.url)):
        pytest.skip("a script cannot ask for its rights before Redis 7")
    say(server, "ACL", "SETUSER", "u", "on", ">p", "~dlock*", "~test-*", "~mine", "&*", "+@all")
    lock = connect(server.url.replace("//", "//u:p@")).lock("name")
    refused = pytest.raises(dlock.UnavailableError, match="command 2")
    with lock as grant, refused, grant.transaction() as tx:
        tx.set("mine", 1).set("theirs", 1)
    say(server, "ACL", "SETUSER", "u", "-command")
    refused = pytest.raises(dlock.UnavailableError, match="command")
    with lock as grant, refused, grant.transaction() as tx:
        tx.set("mine", 1)
    assert not server.redis.exists("mine")


@pytest.mark.standalone
@pytest.mark.threads
def test_in_a_cluster_keys_share_the_locks_slot_also_while_it_moves(
    keep, tmp_path, connect, spawn, namespace, key
):
    cluster = keep(Cluster(tmp_path, shards=2, replicas=0, node_timeout=30_000))
    client, lock_key = connect(cluster.url), f"{namespace}:{{name}}"

    def renew(grant):
        with grant.transaction() as tx:
            tx.delete(key()).incr(key()).publish("news", "")
        return tx.results[:2]

    with client.lock("name") as grant:
        for stray in "abcd":  # on this node and on the other
            refused = pytest.raises(ValueError, match=r"command 2 .*\{name\}")
            with refused, grant.transaction() as tx:
                tx.set(key(), 1).mset({key(): 1, stray: 1})
        assert renew(grant) == [0, 1]
        with contextlib.ExitStack() as stack:
            both = stack.enter_context(client.multilock(["a", "b"]))
            with pytest.raises(ValueError, match="one slot"), both.transaction():
                pass
        pending = []

        def midway():
            pending.append(spawn(renew, grant))
            throughout(0.2, lambda: not pending[0].done())

        target = next(node for node in cluster.nodes if node is not cluster.primary(lock_key))
        cluster.migrate(lock_key, target, midway)
        eventually(pending[0].done)
        assert pending[0].result() == [1, 1]
