"""TLS, unix sockets, the least rights, and the limits that managed services set."""

import contextlib
import logging
import re
import shutil
import subprocess
import tempfile
from pathlib import Path

import pytest
import redis
import redis.asyncio

import dlock
from support import tour
from support.actors import FLAVORS
from support.elections import Watcher
from support.processes import reserve_port
from support.server import Server, binary
from support.topologies import SERVICE, Cluster, Sentinels, say
from support.tour import assert_refused, pair
from support.waiting import STEADY, eventually, throughout

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs" / "how-to" / "access.md").read_text()
STANDALONE, CLUSTER, SENTINEL = (
    block.split() for block in re.findall(r"```text\n(ACL SETUSER.*?)```", PAGE, re.DOTALL)
)
LUA = "".join(file.read_text() for file in (ROOT / "lua").rglob("*.lua"))
IN_SCRIPTS = {name.lower() for name in re.findall(r"redis\.call\('(\w+)'", LUA)}


@pytest.fixture(scope="module")
def certificate(tmp_path_factory):
    """One self-signed certificate, for servers, clients and the authority."""
    if not shutil.which("openssl"):
        pytest.skip("there is no openssl to make a certificate with")
    directory = tmp_path_factory.mktemp("tls")
    command = (
        "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 "
        "-subj /CN=test -addext subjectAltName=IP:127.0.0.1 -keyout key.pem -out cert.pem"
    )
    subprocess.run(command.split(), cwd=directory, capture_output=True, check=True)
    return directory / "cert.pem", directory / "key.pem"


class Tls:
    def __init__(self, certificate, keep):
        cert, key = map(str, certificate)
        self._keep = keep
        self._config = {"tls_cert_file": cert, "tls_key_file": key, "tls_ca_cert_file": cert}
        self.options = {"ssl_ca_certs": cert, "ssl_certfile": cert, "ssl_keyfile": key}
        self.query = "&".join(f"{name}={value}" for name, value in self.options.items())

    def config(self):
        """For one server, which keeps its plain port for the test to look in by."""
        port = self._keep(reserve_port()).getsockname()[1]
        return self._config | {"tls_port": port, "tls_replication": "yes"}


@pytest.fixture
def tls(certificate, keep, monkeypatch, tmp_path_factory):
    tls = Tls(certificate, keep)
    for candidate in filter(shutil.which, (binary(), "redis-server", "valkey-server")):
        monkeypatch.setenv("DLOCK_TEST_SERVER", candidate)
        try:
            Server(tmp_path_factory.mktemp("probe"), **tls.config()).close()
        except AssertionError:
            continue
        return tls
    pytest.skip("no server here was built with TLS")


def test_tls(tls, start_server, stage, namespace):
    start_server(**(config := tls.config()))
    url = f"rediss://127.0.0.1:{config['tls_port']}"
    tour.every_synchronizer(stage, pair(stage, f"{url}?{tls.query}"))
    tour.every_command(stage, f"{url}?{tls.query}", namespace)
    given = [
        stage.connect(
            package.Redis(host="127.0.0.1", port=config["tls_port"], ssl=True, **tls.options),
            flavor=flavor,
        )
        for package, flavor in zip((redis, redis.asyncio), FLAVORS, strict=True)
    ]
    tour.hand_over(stage, *(client.lock("name") for client in given))
    with pytest.raises(dlock.UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
        stage.connect(url, flavor="threads").lock("name").acquire(timeout=1)


def test_tls_under_sentinel(tls, start_server, stage):
    start_server(**(primary := tls.config()))
    monitor = f"sentinel monitor {SERVICE} 127.0.0.1 {primary['tls_port']} 1"
    start_server(sentinel=monitor, **(sentinel := tls.config()))
    url = f"rediss+sentinel://127.0.0.1:{sentinel['tls_port']}/{SERVICE}?{tls.query}"
    tour.every_synchronizer(stage, pair(stage, url))


def test_tls_on_a_cluster(tls, keep, tmp_path, stage):
    ports = []

    class Secure(Cluster):
        def _start(self, **config):
            ports.append((secure := tls.config())["tls_port"])
            return super()._start(**config, **secure, tls_cluster="yes")

    keep(Secure(tmp_path, replicas=0))
    url = f"rediss://127.0.0.1:{ports[0]}?{tls.query}"
    with redis.RedisCluster.from_url(url) as theirs:
        clients = stage.connect(theirs, flavor="threads"), stage.connect(url, flavor="asyncio")
        tour.every_synchronizer(stage, clients)


def test_a_unix_socket(start_server, stage, namespace):
    with tempfile.TemporaryDirectory() as directory:  # pytest's own paths are too long for one
        start_server(unixsocket=(path := f"{directory}/redis.sock"))
        tour.every_synchronizer(stage, pair(stage, f"unix://{path}"))
        (server,) = tour.every_command(stage, f"unix://{path}", namespace)
        assert server["address"] == path


def rights(line):
    return {word[1:] for word in line if word.startswith("+")}


def restrict(nodes, line, namespace):
    for node in nodes:
        say(node, *(word.replace("dlock:", f"{namespace}:") for word in line))
        with contextlib.suppress(redis.ResponseError):  # a Sentinel
            node.redis.config_resetstat()


def as_user(url):
    return url.replace("//", "//locks:PASSWORD@")


def work(stage, url, namespace):
    tour.every_synchronizer(stage, pair(stage, url))
    tour.every_command(stage, url, namespace)


def unsubscribe(stage, url, nodes):
    """Has a client give up one channel while it keeps another."""
    client = stage.connect(url, flavor="threads", lease=STEADY)
    staying, leaving = tour.slot_mates("name")[:2]
    Watcher(stage, client.election(staying))
    Watcher(stage, client.election(leaving), limit=1)
    eventually(lambda: any("unsubscribe" in str(n.redis.info("commandstats")) for n in nodes))


def unused(nodes, line):
    """The rights that no script's source names, and that these servers saw no use of."""
    stats = (name for node in nodes for name in node.redis.info("commandstats"))
    used = IN_SCRIPTS | {name.removeprefix("cmdstat_") for name in stats}
    # Redis 6.2 counts a subcommand under its command.
    return {right for right in rights(line) if not {right, right.partition("|")[0]} & used}


def refusals(nodes):
    return [entry for node in nodes for entry in say(node, "ACL", "LOG")]


def test_the_page_explains_each_right_and_has_all_that_the_scripts_call():
    table = PAGE.partition("| Right |")[2].partition("\n\n")[0].replace("\\|", "/")
    explained = re.findall(r"`(.*?)`", "".join(row.split("|")[1] for row in table.split("\n")[1:]))
    granted = rights(STANDALONE + CLUSTER + SENTINEL)
    assert {right.replace("/", "|") for right in explained} == granted
    for_transactions = {"command": "`command|info`", "cluster": "`cluster|keyslot`"}
    assert IN_SCRIPTS - (rights(STANDALONE) & rights(CLUSTER)) == for_transactions.keys()
    assert all(right in PAGE for right in for_transactions.values())


def test_the_least_rights_on_one_server(start_server, stage, namespace):
    restrict(nodes := [start_server()], STANDALONE, namespace)
    work(stage, as_user(nodes[0].url) + "/1", namespace)
    unsubscribe(stage, as_user(nodes[0].url), nodes)
    assert refusals(nodes) == []
    assert unused(nodes, STANDALONE) == {"wait"}


def test_the_rights_that_can_be_left_out(start_server, stage, namespace):
    line = [*STANDALONE, "-wait", "-select", "-scan", "-info"]
    restrict([server := start_server()], line, namespace)
    tour.every_synchronizer(stage, pair(stage, as_user(server.url)))


def test_the_least_rights_under_sentinel(keep, tmp_path, stage, namespace):
    group = keep(Sentinels(tmp_path, replicas=0, down_after=60_000))
    restrict(group.nodes, STANDALONE, namespace)
    restrict(group.sentinels, SENTINEL, namespace)
    url = as_user(group.url) + "?sentinel_username=locks&sentinel_password=PASSWORD"
    work(stage, url, namespace)
    assert refusals(group.nodes + group.sentinels) == []
    for right in rights(SENTINEL):
        restrict(
            group.sentinels,
            [word for word in SENTINEL if word != f"+{right}"],
            namespace,
        )
        assert_refused(stage, [stage.connect(url, flavor="threads").lock(right)])


def test_the_least_rights_on_a_cluster(keep, tmp_path, stage, namespace):
    cluster = keep(Cluster(tmp_path, node_timeout=5000))
    restrict(cluster.nodes, CLUSTER, namespace)
    work(stage, url := as_user(cluster.url), namespace)
    unsubscribe(stage, url, cluster.nodes)
    assert unused(cluster.nodes, CLUSTER) == {"asking"}
    target = next(node for node in cluster.nodes[:3] if node is not cluster.primary("name"))
    lock = stage.connect(url, flavor="threads").lock("name")
    cluster.migrate("name", target, midway=lock.acquire)
    assert unused(cluster.nodes, CLUSTER) == set()
    assert refusals(cluster.nodes) == []


def test_a_server_without_config_client_and_keys(keep, tmp_path, stage, namespace):
    class Managed(Server):
        def launch(self, argv, **options):
            for command in ("CONFIG", "CLIENT", "KEYS"):
                argv = [*argv, "--rename-command", command, ""]
            super().launch(argv, **options)

    server = keep(Managed(tmp_path))
    with pytest.raises(redis.ResponseError, match="unknown command"):
        say(server, "KEYS", "*")
    work(stage, server.url, namespace)
    given = zip((redis, redis.asyncio), FLAVORS, strict=True)
    clients = [stage.connect(package.from_url(server.url), flavor=f) for package, f in given]
    tour.hand_over(stage, *(client.lock("name") for client in clients))


@pytest.mark.parametrize(
    ("policy", "limit", "warnings"),
    [("volatile-lru", "100mb", 1), ("volatile-lru", 0, 0), ("noeviction", "100mb", 0)],
)
def test_a_policy_that_can_evict_is_warned_of_once(
    connect, start_server, caplog, policy, limit, warnings
):
    server = start_server(maxmemory_policy=policy, maxmemory=limit)
    client = connect(server.url)
    for _ in range(3):
        with client.lock("name"):
            server.redis.client_kill_filter(_type="normal")
    client.close()

    def said():
        return [r.levelno for r in caplog.records if policy in r.getMessage()]

    eventually(said, [logging.WARNING] * warnings)


def test_holders_and_waiters_recheck_after_a_reconnect(start_server, stage, namespace, enqueue):
    server = start_server()
    one, other = pair(stage, server.url)
    grants, waiters = [], []
    for name, holder, waiter in (("a", one, other), ("b", other, one)):
        (lock := holder.lock(name)).acquire()
        waiters.append(enqueue(lock, waiter.lock(name).acquire))
        grants.append(lock.grant)
    server.redis.flushall()
    server.redis.client_kill_filter(_type="pubsub")
    assert all(waiter.result() for waiter in waiters)
    eventually(lambda: not any(grant.valid for grant in grants))


def test_release_and_renewal_work_with_memory_full(start_server, stage, enqueue):
    server, held, waiters = start_server(), [], []
    for n, client in enumerate(pair(stage, server.url, lease=STEADY)):
        for lock in (
            client.lock(f"lock-{n}", fair=True),
            client.rwlock(f"rw-{n}").read,
            client.semaphore(f"permits-{n}", 1),
        ):
            assert lock.acquire()
            held.append(lock)
        waiters.append(enqueue(held[-3], client.lock(f"lock-{n}", fair=True).acquire))
    server.redis.config_set("maxmemory", 1)
    server.redis.script_flush()
    assert_refused(stage, [client.lock("new")], "maxmemory")
    throughout(1.5 * STEADY, lambda: all(lock.owned() for lock in held))
    for lock in held:
        lock.extend()
        lock.release()
    assert all(waiter.result() for waiter in waiters)
