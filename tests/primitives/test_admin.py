"""The client's calls for operators: `info`, `infos`, `break_lock` and `servers`."""

import os
import socket

import pytest

import dlock
from support.waiting import BRIEF, LONG, PATIENCE, eventually

ODD = [
    "}",
    "}a",
    "\\",
    "\\}",
    "{a}",
    "a}:{b",
    "*",
    "[a]",
    " ",
    "a\nb",
    "\0",
    "锁",
    "\udc80",
    "x" * 1024,
]


def names(client, *pattern):
    return [info.name for info in client.infos(*pattern)]


def test_only_names_in_use_are_seen(client):
    assert (client.info("a"), client.infos()) == (None, [])
    with client.lock("a") as grant:
        (holder,) = client.info("a").holders
        assert (holder.token, holder.mode, holder.count) == (grant.token, "exclusive", 1)
        assert (holder.host, holder.pid) == (socket.gethostname(), os.getpid())
        assert 0 <= holder.age < PATIENCE < holder.expires_in <= LONG
        assert [it.id for info in client.infos() for it in info.holders] == [holder.id]
    assert (client.info("a"), client.infos()) == (None, [])


def test_an_expired_hold_is_not_seen(client):
    client.lock("a", lease=BRIEF, renew=False).acquire()
    eventually(client.infos, [])
    assert client.break_lock("a") == []


def test_a_grant_cools_down_once_all_who_entered_it_have_left(connect):
    first, second = (connect().lock("a", owner="job") for _ in range(2))
    first.acquire()
    second.acquire()
    seen = []
    for lock in first, second:
        lock.release_after(LONG)
        seen += [holder.cooling_down for holder in lock.info().holders]
    assert seen == [False, True]


def test_every_kind(client, spawn):
    client.semaphore("semaphore", 3).acquire()
    client.latch("latch", 3).count_down()
    client.rwlock("lock").read.acquire()
    spawn(client.barrier("barrier", 2).wait)
    eventually(lambda: client.info("barrier"))
    with client.election("election", "me").lead():
        infos = client.infos()
        assert [client.info(info.name).state for info in infos] == [info.state for info in infos]
    assert all(info.name == info.kind for info in infos)
    states = [{"parties": 2}, {"value": "me"}, {"count": 2}, {}, {"permits": 3}]
    assert [info.state for info in infos] == states
    assert client.break_lock("latch") == client.break_lock("barrier") == []
    assert client.latch("latch", 3).count() == 2


@pytest.mark.fair
def test_a_waiter_keeps_its_id_when_it_comes_to_hold(client, lock, rival, enqueue):
    with lock:
        waiter = enqueue(rival, rival.acquire)
        (waiting,) = client.info("name").waiters
    waiter.result()
    (holding,) = client.info("name").holders
    assert (waiting.id, waiting.owner, waiting.token) == (holding.id, holding.owner, None)


def test_odd_names(client):
    for name in ODD:
        client.lock(name, owner=name).acquire()
    assert names(client) == sorted(ODD)
    assert names(client, "[*]") == ["*"]
    assert names(client, "?") == sorted(name for name in ODD if len(name) == 1)
    assert names(client, "a?b") == ["a\nb"]
    assert names(client, "A*") == []
    for name in ODD:
        assert [party.owner for party in client.break_lock(name)] == [name]
    assert names(client) == []


def test_namespaces_are_apart(connect, namespace):
    endings = ["", "*", "?", "a", "[a]", "\\", ":", ":a", "é", " \n"]
    clients = [connect(namespace=namespace + ending) for ending in endings]
    for number, client in enumerate(clients):
        client.lock(str(number)).acquire()
    assert [names(client) for client in clients] == [[str(n)] for n in range(len(clients))]


def test_foreign_keys_are_skipped_and_left_alone(client, server, namespace):
    def key(name):
        return f"{namespace}:{{{name}}}"

    server.redis.set(key("string"), "x")
    server.redis.rpush(key("list"), "x")
    server.redis.hset(key("hash"), "field", "x")
    server.redis.hset(key("text"), "state", "x")
    server.redis.hset(key("newer"), "state", '{"dlock":99}')
    for unnamed in (key(""), key("x" * 2000), key("\\a"), namespace.encode() + b":{\xff}"):
        server.redis.set(unnamed, "x")
    before = {it: server.redis.dump(it) for it in server.keys(namespace)}
    with client.lock("ours"):
        assert names(client) == ["ours"]
    for name in ("string", "list", "hash", "text", "newer"):
        for call in (client.info, client.break_lock):
            with pytest.raises(dlock.ConflictError):
                call(name)
    assert {it: server.redis.dump(it) for it in before} == before


def test_more_names_than_a_page(client, stage):
    holder, wanted = stage.connect(flavor="threads"), [f"n{i:04}" for i in range(700)]
    for name in wanted:
        holder.lock(name).acquire()
    assert names(client) == wanted
    assert names(client, "*99") == wanted[99::100]


def test_a_break_tells_the_holder_and_serves_the_queue(connect, lock, rival, enqueue):
    lock.acquire()
    lock.acquire()
    grant, waiter = lock.grant, enqueue(rival, lambda: rival.acquire() and rival.token)
    assert [(it.token, it.count) for it in connect().break_lock("name")] == [(grant.token, 2)]
    assert waiter.result() > grant.token
    eventually(lambda: not grant.valid)
    with pytest.raises(dlock.LockLostError):
        lock.release()
    assert rival.locked()


@pytest.mark.fair
def test_breaking_300_readers(client, stage, rival, enqueue):
    crowd = stage.connect(flavor="threads")
    readers = [crowd.rwlock("name", owner=f"r{i}").read for i in range(300)]
    grants = [reader.acquire() and reader.grant for reader in readers]
    writer = enqueue(rival, rival.acquire)
    assert [party.token for party in client.break_lock("name")] == [it.token for it in grants]
    assert writer.result()
    eventually(lambda: sum(grant.lost.is_set() for grant in grants), 300)
    assert [party.mode for party in client.info("name").holders] == ["exclusive"]


def test_breaking_an_election(client, stage, spawn):
    leaders = stage.connect(flavor="threads")
    grant = spawn(leaders.election("e", "old").lead().__enter__).result()
    successor = spawn(leaders.election("e", "new").lead().__enter__)
    eventually(lambda: client.info("e").waiters)
    assert len(client.break_lock("e")) == 1
    assert successor.result().valid
    assert grant.lost.wait(PATIENCE)
    assert client.info("e").state == {"value": "new"}


def test_up_to_spares_later_holders(client):
    permits = [client.semaphore("s", 3) for _ in range(3)]
    tokens = [each.acquire() and each.token for each in permits]
    assert client.break_lock("s", up_to=tokens[0] - 1) == []
    assert [party.token for party in client.break_lock("s", up_to=tokens[1])] == tokens[:2]
    assert permits[2].available() == 2
    permits[2].release()
    permits[2].acquire()
    assert len(client.break_lock("s", up_to=2**63 - 1)) == 1
    assert permits[2].acquire(blocking=False)  # a high `up_to` does not reach later grants


def is_break(command):
    return b'"token"' in b"".join(command[3:])


@pytest.mark.parametrize("fault", ["resent", "late"])
def test_a_second_copy_of_a_break_spares_the_successor(connect, proxy, lock, rival, actor, fault):
    operator, successor = connect(proxy.url), actor()
    lock.acquire()
    operator.break_lock("name")  # so that the server knows the script, and runs the trapped copy
    (first := connect().lock("name")).acquire()
    token = first.token
    waiting = successor.start(rival.acquire)
    eventually(rival.queue_length, 1)
    late = fault == "late"
    trap = proxy.hold_request(is_break, cut=True) if late else proxy.drop_reply(is_break)
    assert [party.token for party in operator.break_lock("name")] == [token]
    assert waiting.result()
    trap.deliver() if late else trap.wait()
    assert sum(is_break(it) and it[0] == b"EVALSHA" for it in proxy.requests) >= 3
    successor(rival.extend)
    successor(rival.release)


def test_bad_arguments(client):
    for call in (client.info, client.infos, client.break_lock):
        with pytest.raises(ValueError, match="bytes long"):
            call("")
        with pytest.raises(TypeError):
            call(b"a")
    with pytest.raises(ValueError, match="up_to"):
        client.break_lock("a", up_to=0)


CALLS = {
    "info": lambda client: client.info("a"),
    "infos": lambda client: client.infos(),
    "break_lock": lambda client: client.break_lock("a"),
    "servers": lambda client: client.servers(),
}


@pytest.mark.parametrize("call", CALLS)
def test_an_unreachable_server(connect, dead_url, call):
    with pytest.raises(dlock.UnavailableError) as caught:
        CALLS[call](connect(dead_url.replace("//", "//:hunter2@")))
    assert "hunter2" not in str(caught.value)


@pytest.mark.parametrize("call", CALLS)
def test_a_closed_client(client, call):
    client.close()
    with pytest.raises(dlock.ClientClosed):
        CALLS[call](client)


def test_infos_outlasts_a_lost_reply(connect, proxy, client):
    client.lock("a").acquire()
    trap = proxy.drop_reply(lambda command: command[0] == b"SCAN")
    assert names(connect(proxy.url)) == ["a"]
    trap.wait()


def test_servers(connect, start_server):
    server = start_server(maxmemory="64mb", maxmemory_policy="allkeys-lru", appendonly="yes")
    (found,) = connect(server.url).servers()
    assert (found.address, found.topology) == (f"127.0.0.1:{server.port}", "standalone")
    assert found.version == server.redis.info()[f"{found.product.lower()}_version"]
    assert (found.eviction_policy, found.max_memory) == ("allkeys-lru", 64 << 20)
    assert (found.append_only, found.replicas) == (True, 0)
    assert (found.script_error, found.channel_error) == (None, None)
    assert 0 < found.latency < 1
    eventually(lambda: server.keys(""), set())


def test_servers_without_rights(connect, start_server):
    server = start_server()
    server.redis.execute_command("ACL SETUSER ann on >pw ~* resetchannels +@all -info -time")
    (found,) = connect(server.url.replace("//", "//ann:pw@")).servers()
    assert (found.version, found.eviction_policy, found.append_only, found.replicas) == (None,) * 4
    assert found.script_error
    assert found.channel_error


def test_a_missing_password_is_not_taken_for_missing_rights(connect, start_server):
    with pytest.raises(dlock.UnavailableError):
        connect(start_server(requirepass="secret").url).servers()


def test_in_memory(connect, namespace):
    client = connect(f"memory://{namespace}")
    client.lock("a").acquire()
    assert names(client) == ["a"]
    assert len(client.break_lock("a")) == 1
    (found,) = client.servers()
    assert (found.script_error, found.channel_error) == (None, None)
