"""The settings that users already have: Celery's URLs, pydantic's, and clients, also pickled."""

import contextlib
import importlib
import pickle
import subprocess
import sys
import tempfile

import fakeredis
import pydantic
import pytest
import redis
import redis.asyncio
import valkey
import valkey.asyncio

import dlock
import dlock.asyncio
from support import tour
from support.actors import Blocking
from support.topologies import SERVICE, Cluster, Sentinels

from .test_secured_servers import certificate, tls  # noqa: F401  (fixtures)

pytestmark = [pytest.mark.standalone, pytest.mark.xdist_group("settings")]

HOST = "127.0.0.1"


@pytest.fixture(scope="module")
def group(tmp_path_factory):
    options = {"password": "data", "sentinel_password": "watch", "down_after": 60_000}
    directory = tmp_path_factory.mktemp("sentinel")
    with contextlib.closing(Sentinels(directory, replicas=0, **options)) as group:
        yield group


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    directory = tmp_path_factory.mktemp("cluster")
    options = {"replicas": 0, "node_timeout": 60_000, "requirepass": "data"}
    with contextlib.closing(Cluster(directory, **options)) as cluster:
        yield cluster


@pytest.fixture
def socket_path(start_server):
    with tempfile.TemporaryDirectory() as directory:  # pytest's own paths are too long for one
        start_server(unixsocket=(path := f"{directory}/redis.sock"))
        yield path


@pytest.fixture(params=["redis", "valkey"])
def library(request):
    return request.param


@pytest.fixture
def package(library, flavor):
    return importlib.import_module(library if flavor == "threads" else f"{library}.asyncio")


@pytest.fixture
def plain(package, library):
    return getattr(package, library.title())


@pytest.fixture
def clustered(package, library):
    return getattr(package, f"{library.title()}Cluster")


@pytest.fixture
def same(connect, stage, flavor):
    """Checks that a client of `given`, and its pickled copy, share their locks with `url`."""

    def same(given, url):
        client, rival = connect(given), stage.connect(url, flavor="threads")
        tour.hand_over(stage, rival.lock("name"), client.lock("name"))
        if flavor == "threads":
            copy = pickle.loads(pickle.dumps(client))
        else:
            copy = Blocking(pickle.loads(pickle.dumps(client.raw)), stage.loop)
        with copy:
            tour.hand_over(stage, client.lock("name"), copy.lock("name"))

    return same


def test_celerys_socket_url(same, socket_path):
    same(f"redis+socket://{socket_path}?virtual_host=2", f"unix://{socket_path}?db=2")


@pytest.mark.parametrize(
    "form", ["sentinel://:data@{}/2;sentinel://:data@{}/2", "sentinel://:data@{};{}/2"]
)
def test_celerys_sentinel_url(same, group, form):
    url = form.format(*(f"{HOST}:{one.port}" for one in group.sentinels))
    primary = f"redis://:data@{HOST}:{group.primary().port}/2"
    same(f"{url}?master_name={SERVICE}&sentinel_password=watch", primary)


def test_celerys_certificate_requirements(same, connect, tls, start_server):  # noqa: F811
    server = start_server(**(config := tls.config()), tls_auth_clients="no")
    url = f"rediss://{HOST}:{config['tls_port']}?ssl_cert_reqs="
    same(f"{url}CERT_NONE", server.url)
    same(f"{url}CERT_REQUIRED&{tls.query}", server.url)
    with pytest.raises(dlock.UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
        connect(f"{url}CERT_REQUIRED").lock("name").acquire(blocking=False)


def test_pydantics_dsn(same, start_server):
    port = start_server(requirepass="p?w d").port
    dsn = pydantic.TypeAdapter(pydantic.RedisDsn).validate_python(
        f"redis://:p%3Fw d@{HOST}:{port}/2"
    )
    assert not isinstance(dsn, str)
    same(dsn, f"redis://:p%3Fw%20d@{HOST}:{port}/2")


def test_a_plain_client(same, plain, server):
    same(plain(host=HOST, port=server.port, db=2, decode_responses=True), f"{server.url}/2")
    same(plain.from_url(f"{server.url}/3"), f"{server.url}/3")


def test_a_client_with_a_credential_provider(same, plain, library, start_server):
    port = start_server(requirepass="data").port
    credentials = importlib.import_module(f"{library}.credentials")
    provider = credentials.UsernamePasswordCredentialProvider("default", "data")
    same(plain(host=HOST, port=port, credential_provider=provider), f"redis://:data@{HOST}:{port}")


def test_a_client_on_a_unix_socket(same, plain, socket_path):
    same(plain(unix_socket_path=socket_path, db=2), f"unix://{socket_path}?db=2")


def test_a_client_with_tls(same, connect, plain, tls, start_server):  # noqa: F811
    server = start_server(**(config := tls.config()))
    place = {"host": HOST, "port": config["tls_port"], "ssl": True}
    same(plain(**place, **tls.options), server.url)
    with pytest.raises(dlock.UnavailableError, match="CERTIFICATE_VERIFY_FAILED"):
        connect(plain(**place)).lock("name").acquire(blocking=False)


@pytest.mark.parametrize("library", ["valkey"])
def test_valkeys_own_default_for_the_host_name_check(same, plain, tls, start_server):  # noqa: F811
    server = start_server(**(config := tls.config()))
    same(plain.from_url(f"rediss://localhost:{config['tls_port']}?{tls.query}"), server.url)


def test_a_client_under_sentinel(same, package, library, group):
    addresses = [(HOST, one.port) for one in group.sentinels]
    extra = {"force_master_ip": HOST} if library == "redis" else {}
    manager = package.Sentinel(addresses, sentinel_kwargs={"password": "watch"}, **extra)
    same(manager.master_for(SERVICE, password="data"), group.url)


def test_a_client_under_sentinel_with_tls(same, package, tls, start_server):  # noqa: F811
    server = start_server(**(primary := tls.config()))
    monitor = f"sentinel monitor {SERVICE} {HOST} {primary['tls_port']} 1"
    start_server(sentinel=monitor, **(sentinel := tls.config()))
    secure = {"ssl": True, **tls.options}
    manager = package.Sentinel([(HOST, sentinel["tls_port"])], sentinel_kwargs=secure, **secure)
    same(manager.master_for(SERVICE), server.url)


def test_a_cluster_client(same, clustered, cluster):
    port = cluster.nodes[0].port
    same(clustered(host=HOST, port=port, password="data"), f"redis://:data@{HOST}:{port}")


def name_connection(connection):
    connection.send_command("CLIENT", "SETNAME", "hooked")
    connection.read_response()


@pytest.mark.threads
def test_a_clusters_hook_runs_after_the_password_is_sent(
    same, clustered, library, cluster, namespace
):
    node, hook = cluster.primary(tour.key_of(namespace, "name")), f"{library}_connect_func"
    with clustered(host=HOST, port=node.port, password="data", **{hook: name_connection}) as theirs:
        same(theirs, f"redis://:data@{HOST}:{node.port}")
    assert any(c["name"] == "hooked" and "eval" in c["cmd"] for c in node.redis.client_list())


def test_a_memory_url(same, namespace):
    same(f"memory://{namespace}", f"memory://{namespace}")


@pytest.mark.parametrize("kind", ["Redis", "Valkey"])
def test_a_fakeredis_client(connect, stage, flavor, kind):
    make = getattr(fakeredis, f"Fake{kind}" if flavor == "threads" else f"FakeAsync{kind}")
    theirs = make(server=fakeredis.FakeServer())
    tour.hand_over(stage, connect(theirs).lock("name"), connect(theirs).lock("name"))


@pytest.mark.parametrize("module", [redis, valkey], ids=["redis", "valkey"])
def test_a_client_of_the_other_flavor_is_sent_to_the_other_class(module, dead_url):
    with pytest.raises(TypeError, match=r"give it to dlock\.asyncio\.Client"):
        dlock.Client(module.asyncio.from_url(dead_url))
    with pytest.raises(TypeError, match=r"give it to dlock\.Client"):
        dlock.asyncio.Client(module.from_url(dead_url))


def test_a_sentinel_object_is_sent_to_master_for(connect, package):
    with pytest.raises(TypeError, match=r"master_for\(service\)"):
        connect(package.Sentinel([]))
    with pytest.raises(ValueError, match="no addresses"):
        connect(package.Sentinel([]).master_for(SERVICE))


def test_a_subclass_of_valkeys_connection_is_refused(dead_url):
    class Tunnel(valkey.Connection):
        pass

    with pytest.raises(TypeError, match=r"Tunnel.*give a URL or a redis-py client"):
        dlock.Client(valkey.from_url(dead_url, connection_class=Tunnel))


def test_neither_valkey_nor_pydantic_is_imported(dead_url):
    code = (
        f"import dlock.asyncio, redis, sys; dlock.Client(redis.from_url({dead_url!r})); "
        "print({'valkey', 'pydantic'} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
