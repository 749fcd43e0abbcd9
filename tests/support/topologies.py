"""Sentinel and Cluster deployments, built from local server processes."""

import contextlib
import itertools
import subprocess

import pytest
import redis
from redis.crc import REDIS_CLUSTER_HASH_SLOTS, key_slot

from .processes import reserve_port
from .server import Server, binary
from .waiting import eventually

SERVICE = "locks"
# Replication starts at once, rather than after the default five seconds.
REPLICATION = {"repl_diskless_sync_delay": 0}


def say(server, *words):
    """A command's reply as it came, without redis-py's parsing by command name."""
    connection = server.redis.connection_pool.get_connection()
    try:
        connection.send_command(*words)
        return connection.read_response()
    finally:
        server.redis.connection_pool.release(connection)


def role(server):
    """Sentinel drops a node's connections as it changes its role, so this may have to ask again."""
    try:
        return say(server, "ROLE")[0]
    except redis.ConnectionError:
        return say(server, "ROLE")[0]


def _fields(reply):
    words = [word.decode() for word in reply]
    return dict(zip(words[::2], words[1::2], strict=True))


def is_up(server):
    return server.process.poll() is None


def is_synced(replica):
    return replica.redis.info("replication").get("master_link_status") == "up"


class Group:
    def __init__(self, directory):
        self._directory, self._numbers, self._all = directory, itertools.count(), []

    def _start(self, **config):
        (directory := self._directory / f"node{next(self._numbers)}").mkdir()
        self._all.append(server := Server(directory, **config))
        return server

    def close(self):
        for server in self._all:
            server.close()


class Replicated(Group):
    """A primary and its replicas, with nobody to fail it over."""

    def __init__(self, directory, replicas=1, password=None, **config):
        super().__init__(directory)
        config |= REPLICATION | (
            {"requirepass": password, "masterauth": password} if password else {}
        )
        self.nodes = [first := self._start(**config)]
        self.nodes += [self._start(**config) for _ in range(replicas)]
        for replica in self.nodes[1:]:
            say(replica, "REPLICAOF", "127.0.0.1", first.port)
        for replica in self.nodes[1:]:
            eventually(lambda replica=replica: is_synced(replica))
        _await_acks(first, replicas)
        self.url, self._config = first.url, config

    def add_replica(self):
        """It starts to sync from the first node."""
        self.nodes.append(replica := self._start(**self._config))
        say(replica, "REPLICAOF", "127.0.0.1", self.nodes[0].port)
        return replica


def _await_acks(primary, replicas):
    """A new replica is sent nothing until it has acknowledged once."""

    def acks():
        pipe = primary.redis.pipeline(transaction=False)
        return pipe.publish("replication", "").wait(replicas, 100).execute()[1]

    eventually(acks, replicas)


class Sentinels(Replicated):
    def __init__(
        self,
        directory,
        replicas=1,
        password=None,
        sentinel_password=None,
        down_after=1000,
        **config,
    ):
        super().__init__(directory, replicas, password, **config)
        lines = [f"sentinel monitor {SERVICE} 127.0.0.1 {self.nodes[0].port} 2"]
        # A failover that takes longer than its timeout is abandoned.
        timeout = max(down_after, 3000)
        settings = {"down-after-milliseconds": down_after, "failover-timeout": timeout}
        settings |= {"auth-pass": password} if password else {}
        lines += [f"sentinel {name} {SERVICE} {value}" for name, value in settings.items()]
        secret = {"requirepass": sentinel_password} if sentinel_password else {}
        own = secret | {"sentinel": "\n".join(lines), "faults": config.get("faults", False)}
        self.sentinels = [self._start(**own) for _ in range(3)]
        self.settle()
        hosts = ",".join(f"127.0.0.1:{sentinel.port}" for sentinel in self.sentinels)
        self.url = f"redis+sentinel://{f':{password}@' if password else ''}{hosts}/{SERVICE}"
        self.url += f"?sentinel_password={sentinel_password}" if sentinel_password else ""

    def primary(self):
        sentinel = next(filter(is_up, self.sentinels))
        port = int(say(sentinel, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", SERVICE)[1])
        return next(node for node in self.nodes if node.port == port)

    def settle(self, within=40):
        """Waits until every Sentinel knows the others, and that all replicas are replicating."""

        def knows_all(sentinel):
            primary = _fields(say(sentinel, "SENTINEL", "MASTER", SERVICE))
            replicas = map(_fields, say(sentinel, "SENTINEL", "REPLICAS", SERVICE))
            good = [r for r in replicas if (r["flags"], r["master-link-status"]) == ("slave", "ok")]
            facts = primary["flags"], int(primary["num-other-sentinels"]), len(good)
            return facts == ("master", 2, len(self.nodes) - 1)

        eventually(lambda: all(map(knows_all, self.sentinels)), within=within)

    def fail_over(self):
        """A manual failover. Returns the new primary, once the first Sentinel names it."""
        old = self.primary()
        say(self.sentinels[0], "SENTINEL", "FAILOVER", SERVICE)
        eventually(lambda: self.primary() is not old)
        return self.primary()


class Cluster(Group):
    def __init__(self, directory, shards=3, replicas=1, node_timeout=2000, **config):
        if b" v=6." in subprocess.check_output([binary(), "--version"]):
            pytest.skip("dlock needs Redis 7 for a Cluster")
        super().__init__(directory)
        self._config = config | REPLICATION | {"cluster_node_timeout": node_timeout}
        self._bus_ports, self.nodes = contextlib.ExitStack(), []
        for _ in range(shards * (1 + replicas)):
            self._new_node()
        for n, node in enumerate(self.nodes[:shards]):
            first, end = (REDIS_CLUSTER_HASH_SLOTS * k // shards for k in (n, n + 1))
            say(node, "CLUSTER", "SET-CONFIG-EPOCH", n + 1)
            say(node, "CLUSTER", "ADDSLOTSRANGE", first, end - 1)
        self._introduce()
        for n, replica in enumerate(self.nodes[shards:]):
            say(replica, "CLUSTER", "REPLICATE", self.nodes[n % shards].id)
        self.settle()
        for primary in self.nodes[:shards]:
            _await_acks(primary, replicas)
        self.url = self.nodes[0].url

    def _new_node(self):
        bus_port = self._bus_ports.enter_context(reserve_port()).getsockname()[1]
        node = self._start(
            cluster_enabled="yes",
            cluster_port=bus_port,
            cluster_require_full_coverage="no",
            cluster_allow_replica_migration="no",
            **self._config,
        )
        node.id, node.bus_port = say(node, "CLUSTER", "MYID"), bus_port
        self.nodes.append(node)
        return node

    def _introduce(self):
        for node, other in itertools.combinations(self.nodes, 2):
            say(node, "CLUSTER", "MEET", "127.0.0.1", other.port, other.bus_port)
        ids = {node.id for node in self.nodes}
        eventually(lambda: all(set(self._view(node)) == ids for node in self.nodes))

    def _view(self, node):
        """Each node's flags, primary and slots, as this node sees them."""
        rows = (line.split() for line in say(node, "CLUSTER", "NODES").splitlines())
        return {r[0]: (r[2].removeprefix(b"myself,"), r[3], r[8:]) for r in rows}

    def settle(self, within=40):
        """Waits until all nodes are up, agree, and replicate."""

        def settled():
            views = [self._view(node) for node in self.nodes]
            flags = {id: row[0] for id, row in views[0].items()}
            return (
                all(view == views[0] for view in views)
                and set(flags.values()) <= {b"master", b"slave"}
                and all(b"cluster_state:ok" in say(n, "CLUSTER", "INFO") for n in self.nodes)
                and all(is_synced(node) for node in self.nodes if flags[node.id] == b"slave")
            )

        eventually(settled, within=within)

    def add_node(self):
        """A new primary, which has no slot yet."""
        node = self._new_node()
        self._introduce()
        self.settle()
        return node

    def add_replica(self, primary):
        say(replica := self.add_node(), "CLUSTER", "REPLICATE", primary.id)
        self.settle()
        _await_acks(primary, len(self.replicas(primary)))
        return replica

    def primary(self, key, ask=None):
        slot, source = key_slot(key.encode()), ask or next(filter(is_up, self.nodes))
        port = next(r[2][1] for r in say(source, "CLUSTER", "SLOTS") if r[0] <= slot <= r[1])
        return next(node for node in self.nodes if node.port == port)

    def replicas(self, primary):
        view = self._view(next(filter(is_up, self.nodes)))
        return [node for node in self.nodes if view[node.id][1] == primary.id]

    def fail_over(self, key):
        """A manual failover of the key's shard. Returns the new primary."""
        replica = self.replicas(self.primary(key))[0]
        say(replica, "CLUSTER", "FAILOVER")
        eventually(lambda: self.primary(key) is replica)
        return replica

    def migrate(self, key, target, midway=lambda: None):
        """Moves the key's slot. `midway` runs once its keys have moved, and the slot has not."""
        slot, source = key_slot(key.encode()), self.primary(key)
        say(target, "CLUSTER", "SETSLOT", slot, "IMPORTING", source.id)
        say(source, "CLUSTER", "SETSLOT", slot, "MIGRATING", target.id)
        while keys := say(source, "CLUSTER", "GETKEYSINSLOT", slot, 100):
            say(source, "MIGRATE", "127.0.0.1", target.port, "", 0, 5000, "KEYS", *keys)
        midway()
        for node in dict.fromkeys([target, source, *self.nodes]):
            with contextlib.suppress(redis.ResponseError):  # a replica
                say(node, "CLUSTER", "SETSLOT", slot, "NODE", target.id)

    def close(self):
        super().close()
        self._bus_ports.close()
