"""Faults among replicated servers. An outage lasts until the servers themselves agree again."""

import contextlib

from support.faults import OPEN, RESET, SILENT, partition
from support.topologies import SERVICE, Cluster, is_synced, is_up, say
from support.waiting import eventually

from .faults import snapshot_file
from .history import State

CONTESTED = ["mutex", "fair-mutex", "election"]  # names that both locks use
AGREEMENT = 40  # seconds to wait for it
SYNC_DELAY = 2  # seconds that a joining replica waits for its data; Redis's default is 5


class Shard:
    """A primary and its replicas, as the `judges` see them: Sentinels, or a Cluster's nodes."""

    def __init__(self, scene):
        self.servers, self._name = scene.servers, scene.random.choice(CONTESTED)
        self.sharded = isinstance(self.servers, Cluster)
        self.servers.settle()
        self.judges = self.servers.nodes if self.sharded else self.servers.sentinels
        self.primary = self._primary(self.judges[0])
        nodes = self.servers.replicas(self.primary) if self.sharded else self.servers.nodes
        self.replicas = [node for node in nodes if node is not self.primary]
        scene.random.shuffle(self.replicas)

    def _primary(self, judge):
        if self.sharded:
            return self.servers.primary(self._name, judge)
        port = int(say(judge, "SENTINEL", "GET-MASTER-ADDR-BY-NAME", SERVICE)[1])
        return next(node for node in self.servers.nodes if node.port == port)

    def _is_down(self, node, judge):
        if self.sharded:
            rows = map(bytes.split, say(judge, "CLUSTER", "NODES").splitlines())
            return any(row[0] == node.id and b"fail" in row[2].split(b",") for row in rows)
        rows = say(judge, "SENTINEL", "REPLICAS", SERVICE)
        views = [dict(zip(row[::2], row[1::2], strict=True)) for row in rows]
        return any(int(v[b"port"]) == node.port and b"s_down" in v[b"flags"] for v in views)

    def _is_in_touch(self, judge):
        """A Sentinel names the new primary up to a second before it has connected to it."""
        if self.sharded:
            return True
        row = say(judge, "SENTINEL", "MASTER", SERVICE)
        flags = dict(zip(row[::2], row[1::2], strict=True))[b"flags"]
        return flags == b"master" or b"failover_in_progress" in flags

    def _judges(self, apart):
        return [judge for judge in self.judges if is_up(judge) and judge not in apart]

    def fail_over(self):
        self.servers.fail_over(*[self._name] if self.sharded else [])

    def await_successor(self, apart=()):
        """Until all name one new primary, and the replicas that can reach it follow it."""

        def agreed():
            new, *others = {self._primary(judge) for judge in self._judges(apart)}
            rest = [node for node in self.replicas if node is not new and node not in apart]
            named = not others and new is not self.primary and all(follows(n, new) for n in rest)
            return named and all(map(self._is_in_touch, self._judges(apart)))

        eventually(agreed, within=AGREEMENT)

    def await_down(self, node):
        judges = self._judges([node])
        eventually(lambda: all(self._is_down(node, j) for j in judges), within=AGREEMENT)


def follows(replica, primary):
    facts = replica.redis.info("replication")
    return (facts.get("master_port"), facts.get("master_link_status")) == (primary.port, "up")


@contextlib.contextmanager
def _parted(scene, side):
    everyone = [*scene.nodes, *getattr(scene.servers, "sentinels", [])]
    rest = [server for server in everyone if server not in side]
    partition(side, rest, scene.random.choice([SILENT, RESET]))
    try:
        yield
    finally:
        partition(side, rest, OPEN)


def failover(scene):
    shard = Shard(scene)
    with scene.outage(State.PLANNED):
        shard.fail_over()
        shard.await_successor()
    scene.servers.settle()


def crash(scene):
    shard = Shard(scene)
    with scene.outage(State.FAILOVER):
        shard.primary.kill()
        shard.await_successor()
    scene.linger(2, 4)
    shard.primary.start()
    scene.servers.settle()


def split(scene):
    """The primary keeps one replica, and at times one Sentinel. Clients reach both sides."""
    shard = Shard(scene)
    side = [shard.primary, shard.replicas[0]]
    misled = not shard.sharded and scene.random.random() < 0.5
    side += [scene.random.choice(shard.judges)] if misled else []
    with contextlib.ExitStack() as outage:
        outage.enter_context(scene.outage(State.FAILOVER))
        with _parted(scene, side):
            shard.await_successor(side)
            if not misled:  # or else a client that asks that Sentinel cannot know better
                outage.close()
            scene.rest()
            scene.linger(2, 4)
        shard.await_successor(side[:2])
    scene.servers.settle()


def replica_cut(scene):
    shard = Shard(scene)
    replica = shard.replicas[0]
    with contextlib.ExitStack() as outage:
        outage.enter_context(scene.outage(State.FAILOVER))
        with _parted(scene, [replica]):
            shard.await_down(replica)
            outage.close()
            scene.rest()
            scene.linger(1, 2)
            # Once it is reachable it could be promoted, before it has caught up.
            outage.enter_context(scene.outage(State.FAILOVER))
        _await_catch_up(replica, shard.primary)
    scene.servers.settle()


def _await_catch_up(replica, primary):
    offset = primary.redis.info("replication")["master_repl_offset"]

    def caught_up():
        listed = [v for v in primary.redis.info("replication").values() if isinstance(v, dict)]
        return any(v["port"] == replica.port and v["offset"] >= offset for v in listed)

    eventually(caught_up, within=AGREEMENT)


def replica_swap(scene):
    """One is shut down, and comes back empty. Its joining is no outage: nobody may notice."""
    shard = Shard(scene)
    replica, primary = shard.replicas[0], shard.primary
    snapshot = snapshot_file(replica)
    with scene.outage(State.PLANNED):
        replica.process.terminate()
        replica.process.wait()
        shard.await_down(replica)
    scene.rest()
    snapshot.unlink(missing_ok=True)
    say(primary, "CONFIG", "SET", "repl-diskless-sync-delay", SYNC_DELAY)
    replica.start()
    if not shard.sharded:
        say(replica, "REPLICAOF", "127.0.0.1", primary.port)
    eventually(lambda: is_synced(replica), within=AGREEMENT)
    say(primary, "CONFIG", "SET", "repl-diskless-sync-delay", 0)
    scene.servers.settle()


def reshard(scene):
    cluster = scene.servers
    for name in scene.random.choice(CONTESTED), scene.random.choice(["fair-rwlock", "condition"]):
        source = cluster.primary(name)
        others = [node for node in cluster.nodes if node is not source and cluster.replicas(node)]
        with scene.outage(State.PLANNED):
            cluster.migrate(name, scene.random.choice(others), lambda: scene.sleep(0, 0.25))
        cluster.settle()


def endpoint_failover(scene):
    """For a moment both are primaries. The old one keeps its connections even after that."""
    old = scene.servers.primary
    (new,) = [node for node in scene.nodes if node is not old]
    with scene.outage(State.PLANNED):
        say(new, "REPLICAOF", "NO", "ONE")
        scene.servers.primary = new
        scene.sleep(0, 0.5)
        say(old, "REPLICAOF", "127.0.0.1", new.port)
        _await_catch_up(old, new)
