"""Each right in docs/how-to/access.md is taken away, and `doctor` has to say what follows."""

import contextlib
import json
import re
from concurrent.futures import as_completed, wait
from pathlib import Path

import pytest
from click.testing import CliRunner

import dlock
from dlock.cli import main
from support import tour
from support.elections import Watcher
from support.server import Server
from support.topologies import Cluster, Sentinels, say
from support.waiting import PATIENCE, STEADY, eventually

pytestmark = [pytest.mark.standalone, pytest.mark.threads, pytest.mark.xdist_group("rights")]

PAGE = (Path(__file__).parents[2] / "docs" / "how-to" / "access.md").read_text()
STANDALONE, CLUSTER, SENTINEL = (
    block.split()[3:] for block in re.findall(r"```text\n(ACL SETUSER.*?)```", PAGE, re.DOTALL)
)
WAITERS_ONLY = "resetchannels &dlock:[0-9a-f]* &dlock:{*}:[0-9a-f][0-9a-f]*"


def removals(line, but=()):
    return [f"-{word[1:]}" for word in line if word.startswith("+") and word not in but]


class User:
    """The documented one, less something."""

    def __init__(self, stage, namespace, worker):
        self.stage, self._namespace, self.worker = stage, namespace, worker

    def admit(self, group, line, less="", path=""):
        self.group, self.nodes = group, getattr(group, "nodes", [group])
        self.url = group.url.replace("//", "//locks:PASSWORD@") + path
        self.restrict(self.nodes, line, less)

    def restrict(self, nodes, line, less):
        rules = [word.replace("dlock:", f"{self._namespace}:") for word in line + less.split()]
        for node in nodes:
            say(node, "ACL", "SETUSER", "locks", "reset", *rules)

    def connect(self, **options):
        return self.stage.connect(self.url, flavor="threads", **options)

    def verdict(self):
        args = "doctor", "--json", "--url", self.url, "--namespace", self._namespace
        result = CliRunner().invoke(main, args, catch_exceptions=False)
        if result.exit_code:
            assert result.exit_code in (1, 69), result.output
            return "fail"
        found = [f for server in json.loads(result.stdout)["servers"] for f in server["findings"]]
        # These servers have no persistence, and some have no replica, whatever the rights.
        found = [f for f in found if f["check"] != "persistence" and f["summary"] != "none"]
        return "warn" if any(f["level"] == "warn" for f in found) else "ok"

    def can_lock_and_wait(self, patience):
        for node in self.nodes:
            node.redis.script_flush()
        with contextlib.suppress(dlock.UnavailableError), self.connect() as a, self.connect() as b:
            held, wanted = a.lock("name"), b.lock("name")
            assert held.acquire(timeout=patience)
            held.extend()
            waiter = self.stage.spawn(lambda: wanted.acquire() and wanted.release())
            eventually(lambda: waiter.done() or held.info().waiters)
            held.release()
            if not wait([waiter], patience).done:
                return False
            waiter.result()
            contenders = [self.stage.spawn(barge, client) for client in (a, b, a, b)]
            for contender in as_completed(contenders):
                contender.result()
            return True
        return False


def barge(client):
    """Some commands are needed only by one who passes a sleeping waiter."""
    for _ in range(15):
        with client.lock("contended").hold(timeout=PATIENCE):
            pass


def watching_fails(user):
    with pytest.raises(dlock.UnavailableError):
        Watcher(user.stage, user.connect().election("election")).call.result()


def the_subscriber_is_dropped(user):
    """On giving up one channel while it keeps another, or at the first PING."""

    def subscribers():
        return {(n, c["id"]) for n in user.nodes for c in n.redis.client_list(_type="pubsub")}

    eventually(subscribers, set())
    client, (staying, leaving) = user.connect(lease=STEADY), tour.slot_mates("name")[:2]
    Watcher(user.stage, client.election(staying))
    first = eventually(subscribers)
    Watcher(user.stage, client.election(leaving), limit=1)
    eventually(lambda: subscribers() != first)


def a_killed_waiter_is_served(user):
    lock, victim = user.connect().lock("queue", fair=True), user.worker(user.url)
    with lock:
        victim.start("client.lock('queue', fair=True).acquire()")
        eventually(lock.queue_length, 1)
        victim.kill()
        eventually(lambda: sum(len(n.redis.client_list(_type="pubsub")) for n in user.nodes) <= 1)
    assert [holder.pid for holder in lock.info().holders] == [victim.pid]


def listing_fails(user):
    with pytest.raises(dlock.UnavailableError):
        user.connect().infos()


def restart_grace_fails(user):
    with pytest.raises(dlock.UnavailableError, match="uptime"):
        user.connect(restart_grace=True).lock("name").acquire()


def confirming_fails(user):
    tour.assert_refused(user.stage, [user.connect(replicas=1).lock("name")], "wait")


def a_migrating_name_is_refused(user):
    target = next(node for node in user.nodes if node is not user.group.primary("moving"))
    locks = [user.connect().lock("moving")]
    user.group.migrate("moving", target, lambda: tour.assert_refused(user.stage, locks))


# What goes wrong without the rights that locks and waiting can do without.
SYMPTOMS = {
    WAITERS_ONLY: watching_fails,
    "-unsubscribe": the_subscriber_is_dropped,
    "-sunsubscribe": the_subscriber_is_dropped,
    "-ping": the_subscriber_is_dropped,
    "-pubsub|numsub": a_killed_waiter_is_served,
    "-pubsub|shardnumsub": a_killed_waiter_is_served,
    "-scan": listing_fails,
    "-info": restart_grace_fails,
    "-wait": confirming_fails,
    "-asking": a_migrating_name_is_refused,
}


@pytest.fixture
def keep(_cleanup):
    return _cleanup


@pytest.fixture
def user(stage, namespace, worker):
    return User(stage, namespace, worker)


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    with contextlib.closing(Server(tmp_path_factory.mktemp("single"))) as server:
        yield server


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("cluster")
    with contextlib.closing(Cluster(directory, 2, replicas=0, node_timeout=30_000)) as cluster:
        yield cluster


def assert_agreement(user, less, needless=("",)):
    verdict = user.verdict()
    if verdict == "fail":
        eventually(lambda: not user.can_lock_and_wait(patience=0.5))
        return
    assert user.can_lock_and_wait(PATIENCE)
    assert verdict == ("ok" if less in needless else "warn")
    if verdict == "warn":
        SYMPTOMS[less](user)


@pytest.mark.parametrize(
    "less", ["", "resetkeys", "resetchannels", WAITERS_ONLY, *removals(STANDALONE)]
)
def test_on_one_server(user, single, less):
    user.admit(single, STANDALONE, less)
    assert_agreement(user, less, needless=("", "-wait", "-select", "-persist"))


def test_in_another_database(user, single):
    user.admit(single, STANDALONE, "-select", "/1")
    assert user.verdict() == "fail"
    assert not user.can_lock_and_wait(STEADY)


@pytest.mark.parametrize("less", ["", WAITERS_ONLY, "-wait", *removals(CLUSTER, but=STANDALONE)])
def test_on_a_cluster(user, cluster, less):
    user.admit(cluster, CLUSTER, less)
    assert_agreement(user, less)


@pytest.mark.parametrize("less", ["-eval", "-pexpire", "-pexpireat", "-hdel"])
def test_a_missing_right_is_found_with_the_scripts_loaded_and_leaves_no_key(
    user, single, namespace, less
):
    user.admit(single, STANDALONE)
    assert user.verdict() == "ok"
    user.admit(single, STANDALONE, less)
    assert user.verdict() == "fail"
    eventually(lambda: single.keys(namespace), set())


def test_under_sentinel(keep, tmp_path, user):
    group = keep(Sentinels(tmp_path, down_after=2000))
    query = "?sentinel_username=locks&sentinel_password=PASSWORD"
    user.restrict(group.sentinels, SENTINEL, "")
    user.admit(group, STANDALONE, "-wait", query)
    eventually(user.verdict, "fail")
    assert not user.can_lock_and_wait(STEADY)
    user.admit(group, STANDALONE, "", query)
    eventually(user.verdict, "ok")

    finding, *counting = removals(SENTINEL)
    user.restrict(group.sentinels, SENTINEL, finding)
    assert user.verdict() == "fail"
    assert not user.can_lock_and_wait(STEADY)
    for less in counting:
        user.restrict(group.sentinels, SENTINEL, less)
        eventually(user.verdict, "warn")
        assert user.can_lock_and_wait(PATIENCE)

    group.nodes[1].kill()  # which is what the warning was about
    user.restrict(group.sentinels, SENTINEL, "")
    eventually(lambda: user.verdict() != "fail")
    for less in counting:
        user.restrict(group.sentinels, SENTINEL, less)
        assert user.verdict() == "fail"
        tour.assert_refused(user.stage, [user.connect().lock(less)])
