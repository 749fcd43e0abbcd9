"""Turns a URL or a redis-py client into what is needed to open connections of dlock's own."""

from __future__ import annotations

import inspect
import os
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import redis

from dlock._net import memory

Address = tuple[str, int]

_SCHEMES = {
    "redis": "redis",
    "rediss": "rediss",
    "unix": "unix",
    "valkey": "redis",
    "valkeys": "rediss",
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


@dataclass(frozen=True, repr=False)  # no repr: the options hold the password
class Endpoint:
    """A redis-py connection class, and the arguments to call it with."""

    kind: type
    options: dict[str, Any]

    @property
    def address(self) -> Address:
        if "path" in self.options:
            return self.options["path"], 0
        return self.options.get("host", "localhost"), int(self.options.get("port", 6379))


def describe(address: Address) -> str:
    host, port = address
    return f"{host}:{port}" if port else host


def resolve(server: object, flavour: ModuleType) -> Endpoint:
    """`flavour` is the package whose connections are wanted: `redis` or `redis.asyncio`."""
    if server is None:
        server = os.getenv("DLOCK_URL") or os.getenv("REDIS_URL") or "redis://localhost:6379"
    if isinstance(server, str):
        return _from_url(server, flavour)
    if isinstance(server, flavour.Redis):
        pool = server.connection_pool
        return _endpoint(pool.connection_class, pool.connection_kwargs)
    given = f"{type(server).__module__}.{type(server).__qualname__}"
    raise TypeError(f"server must be a URL or a client from {flavour.__name__}, not {given}")


def _from_url(url: str, flavour: ModuleType) -> Endpoint:
    scheme, found, rest = url.partition("://")
    scheme = scheme.lower()
    if found and scheme == "memory":
        return _endpoint(*memory.connection(rest, asynchronous=flavour is not redis))
    if not found or scheme not in _SCHEMES:
        schemes = ", ".join(f"{known}://" for known in [*_SCHEMES, "memory"])
        raise ValueError(f"a server URL must start with one of {schemes}")
    try:
        options = flavour.connection.parse_url(f"{_SCHEMES[scheme]}://{rest}")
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
