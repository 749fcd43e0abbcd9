"""Turns a URL or a redis-py client into what is needed to open connections of dlock's own."""

from __future__ import annotations

import inspect
import os
from dataclasses import replace
from types import ModuleType
from typing import Any
from urllib.parse import parse_qsl, unquote, urlencode, urlsplit

import redis

from dlock import _checks
from dlock._transport import memory
from dlock._transport.settings import Deployment, Endpoint

_SCHEMES = {
    "redis": "redis",
    "rediss": "rediss",
    "unix": "unix",
    "valkey": "redis",
    "valkeys": "rediss",
    "redis+sentinel": "redis",
    "rediss+sentinel": "rediss",
}

# dlock sets its own retries, timeouts and parsing. The rest is tied to the user's pool.
_DROPPED = (
    "cache",
    "connection_class",
    "connection_pool",
    "decode_responses",
    "health_check",
    "himport",
    "maint",
    "max_connections",
    "orig_",
    "oss_cluster",
    "parser_class",
    "protocol",
    "response_callbacks",
    "retry",
    "socket_connect_timeout",
    "socket_timeout",
    "timeout",
)


def resolve(server: object, flavour: ModuleType, replicas: int | None) -> Deployment:
    """`flavour` is the package whose connections are wanted: `redis` or `redis.asyncio`."""
    if server is None:
        server = os.getenv("DLOCK_URL") or os.getenv("REDIS_URL") or "redis://localhost:6379"
    if isinstance(server, str):
        deployment = _from_url(server, flavour)
    elif isinstance(server, flavour.RedisCluster):
        deployment = _from_cluster(server)
    elif isinstance(server, flavour.Redis) and hasattr(server.connection_pool, "sentinel_manager"):
        deployment = _from_sentinel(server.connection_pool, flavour)
    elif isinstance(server, flavour.Redis):
        deployment = Deployment(_from_pool(server.connection_pool))
    else:
        given = f"{type(server).__module__}.{type(server).__qualname__}"
        raise TypeError(f"server must be a URL or a client from {flavour.__name__}, not {given}")
    if replicas is None:
        return deployment
    return replace(deployment, replicas=_checks.integer(replicas, "replicas", 0))


def _from_pool(pool: Any) -> Endpoint:
    return _endpoint(pool.connection_class, pool.connection_kwargs)


def _from_cluster(client: Any) -> Deployment:
    manager = client.nodes_manager
    nodes = [*manager.nodes_cache.values(), *manager.startup_nodes.values()]
    if hasattr(nodes[0], "redis_connection"):
        endpoint = _from_pool(
            next(n for n in nodes if n.redis_connection).redis_connection.connection_pool
        )
    else:
        endpoint = _endpoint(nodes[0].connection_class, nodes[0].connection_kwargs)
    # The cluster client's own hook would tie these connections to it.
    hook = {"redis_connect_func": getattr(client, "user_on_connect_func", None)}
    seeds = tuple((node.host, int(node.port)) for node in nodes)
    return Deployment(
        Endpoint(endpoint.kind, endpoint.options | hook), seeds, remap=manager.address_remap
    )


def _from_sentinel(pool: Any, flavour: ModuleType) -> Deployment:
    if not pool.is_master:
        raise ValueError("server must come from Sentinel.master_for, not slave_for")
    manager, secure = (
        pool.sentinel_manager,
        issubclass(pool.connection_class, flavour.SSLConnection),
    )
    host = getattr(manager, "_force_master_ip", None)
    return Deployment(
        _endpoint(flavour.SSLConnection if secure else flavour.Connection, pool.connection_kwargs),
        sentinels=tuple(_from_pool(sentinel.connection_pool) for sentinel in manager.sentinels),
        service=pool.service_name,
        remap=(lambda address: (host, address[1])) if host else None,
    )


def _from_url(url: str, flavour: ModuleType) -> Deployment:
    scheme, found, rest = url.partition("://")
    scheme = scheme.lower()
    if found and scheme == "memory":
        return Deployment(_endpoint(*memory.connection(rest)))
    if not found or scheme not in _SCHEMES:
        schemes = ", ".join(f"{known}://" for known in [*_SCHEMES, "memory"])
        raise ValueError(f"a server URL must start with one of {schemes}")
    if scheme.endswith("+sentinel"):
        return _from_sentinel_url(_SCHEMES[scheme], rest, flavour)
    return Deployment(_parse(f"{_SCHEMES[scheme]}://{rest}", flavour))


def _from_sentinel_url(scheme: str, rest: str, flavour: ModuleType) -> Deployment:
    """[user:password@]host:port,host:port/service[/db][?sentinel_password=...]"""
    rest, _, query = rest.partition("?")
    credentials, at, rest = rest.rpartition("@")
    hosts, *path = rest.rstrip("/").split("/")
    if (
        not all(hosts.split(","))
        or not 1 <= len(path) <= 2
        or not all(p.isdigit() for p in path[1:])
    ):
        raise ValueError(
            "a Sentinel URL looks like redis+sentinel://host:port,host:port/service[/db]"
        )
    options = dict(parse_qsl(query))
    theirs = {name: value for name, value in options.items() if name.startswith("ssl_")}
    for name in ("username", "password"):
        if value := options.pop(f"sentinel_{name}", None):
            theirs[name] = value
    places = [
        host if ":" in host.rpartition("]")[2] else f"{host}:26379" for host in hosts.split(",")
    ]
    nodes = f"{scheme}://{credentials}{at}{places[0]}/{''.join(path[1:])}?{urlencode(options)}"
    return Deployment(
        _parse(nodes, flavour),
        sentinels=tuple(
            _parse(f"{scheme}://{place}?{urlencode(theirs)}", flavour) for place in places
        ),
        service=unquote(path[0]),
    )


def _parse(url: str, flavour: ModuleType) -> Endpoint:
    try:
        parts = urlsplit(url)
        if parts.scheme != "unix" and "@" in parts.path + parts.fragment:
            raise ValueError  # part of a password would pass for the host or port, and be printed
        options = flavour.connection.parse_url(url)
    except ValueError:
        # Not chained, since the parser quotes the URL.
        raise ValueError(
            "the server URL is malformed: check its port and options, "
            "and percent-encode any / ? # or @ in its password"
        ) from None
    kind = options.get("connection_class", flavour.Connection)
    endpoint = _endpoint(kind, _anonymous(flavour) | options)
    try:
        kind(**endpoint.options)
    except (TypeError, redis.RedisError) as error:
        raise ValueError(f"the server URL has an option that redis-py refuses: {error}") from None
    return endpoint


def _anonymous(flavour: ModuleType) -> dict[str, Any]:
    """Options that spare a new connection its CLIENT SETINFO."""
    if "driver_info" in inspect.signature(flavour.connection.AbstractConnection).parameters:
        return {"driver_info": None}
    return {"lib_name": None, "lib_version": None}


def _endpoint(kind: type, options: dict[str, Any]) -> Endpoint:
    kept = {name: value for name, value in options.items() if not name.startswith(_DROPPED)}
    return Endpoint(kind, kept | {"protocol": 2})
