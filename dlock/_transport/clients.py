"""Copies the settings of a redis-py or valkey-py client. Connections are always redis-py's."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable
from types import ModuleType
from typing import Any, Protocol

from dlock._runtime.base import result_of
from dlock._transport import memory
from dlock._transport.settings import Address, Deployment, Endpoint, anonymous, endpoint

_CLIENTS = ("Redis", "RedisCluster", "Valkey", "ValkeyCluster")
_CONNECTIONS = ("Connection", "SSLConnection", "UnixDomainSocketConnection")


class Valkey(Protocol):
    """Stands for valkey-py's clients in annotations, since it need not be installed."""

    def execute_command(self, *args: Any, **options: Any) -> Any: ...
    def __enter__(self) -> Any: ...


class AsyncValkey(Protocol):
    """The same for those of `valkey.asyncio`."""

    def execute_command(self, *args: Any, **options: Any) -> Any: ...
    def __aenter__(self) -> Any: ...


def from_client(client: Any, flavour: ModuleType) -> Deployment:
    given = f"{type(client).__module__}.{type(client).__qualname__}"
    if not (base := _base(type(client), *_CLIENTS)):
        hint = "; call its master_for(service)" if _base(type(client), "Sentinel") else ""
        raise TypeError(
            f"server must be a URL or a client from {flavour.__name__} or "
            f"{flavour.__name__.replace('redis', 'valkey')}, not {given}{hint}"
        )
    if (is_async := ".asyncio" in base.__module__) != (".asyncio" in flavour.__name__):
        style, ours = ("an asyncio", "dlock.asyncio") if is_async else ("a blocking", "dlock")
        raise TypeError(f"{given} is {style} client; give it to {ours}.Client, or give a URL here")
    if base.__name__.endswith("Cluster"):
        return _from_cluster(client, flavour)
    if hasattr(client.connection_pool, "sentinel_manager"):
        return _from_sentinel(client.connection_pool, flavour)
    return Deployment(_from_pool(client.connection_pool, flavour))


def _base(kind: type, *names: str) -> type | None:
    """The nearest base that is a class of redis-py or valkey-py, and has one of these names."""
    theirs = (b for b in kind.__mro__ if b.__module__.partition(".")[0] in ("redis", "valkey"))
    return next((base for base in theirs if base.__name__ in names), None)


def _from_cluster(client: Any, flavour: ModuleType) -> Deployment:
    manager = client.nodes_manager
    nodes = [*manager.nodes_cache.values(), *manager.startup_nodes.values()]
    if hasattr(nodes[0], "connection_kwargs"):  # in asyncio, a node is its own pool
        pool = nodes[0]
    else:
        name = "redis_connection" if hasattr(nodes[0], "redis_connection") else "valkey_connection"
        pool = next(filter(None, (getattr(node, name) for node in nodes))).connection_pool
    found = _from_pool(pool, flavour)
    # The cluster client's own hook would tie these connections to it.
    theirs = getattr(client, "user_on_connect_func", None)
    hook = functools.partial(_after_handshake, theirs) if theirs else None
    return Deployment(
        Endpoint(found.kind, found.options | {"redis_connect_func": hook}),
        seeds=tuple((node.host, int(node.port)) for node in nodes),
        remap=manager.address_remap,
    )


def _after_handshake(hook: Callable[[Any], object], connection: Any) -> None:
    """A Cluster's hook follows the handshake, whereas a connection's replaces it."""
    connection.on_connect()
    hook(connection)


def _from_sentinel(pool: Any, flavour: ModuleType) -> Deployment:
    if not pool.is_master:
        raise ValueError("server must come from Sentinel.master_for, not slave_for")
    manager = pool.sentinel_manager
    if not manager.sentinels:
        raise ValueError("server comes from a Sentinel with no addresses; give it at least one")
    # Without the pool's own class, which would ask the Sentinels at each connect.
    kind = _base(pool.connection_class, *_CONNECTIONS) or flavour.Connection
    host = getattr(manager, "_force_master_ip", None)
    return Deployment(
        _endpoint(kind, pool.connection_kwargs, flavour),
        sentinels=tuple(_from_pool(one.connection_pool, flavour) for one in manager.sentinels),
        service=pool.service_name,
        remap=functools.partial(_on_host, host) if host else None,
    )


def _on_host(host: str, address: Address) -> Address:
    return host, address[1]


def _from_pool(pool: Any, flavour: ModuleType) -> Endpoint:
    return _endpoint(pool.connection_class, pool.connection_kwargs, flavour)


def _endpoint(kind: type, options: dict[str, Any], flavour: ModuleType) -> Endpoint:
    base = _base(kind, *_CONNECTIONS)
    if not base or not base.__module__.startswith("valkey"):
        return endpoint(kind, options)
    options = {name: value for name, value in options.items() if not name.startswith("lib_")}
    options["redis_connect_func"] = options.pop("valkey_connect_func", None)
    if memory.is_fake(kind):
        return endpoint(kind, options)
    if kind is not base:  # a subclass may connect elsewhere than its options say
        raise TypeError(
            f"dlock connects with redis-py, and cannot use {kind.__qualname__}, a subclass of "
            "valkey-py's connection; give a URL or a redis-py client"
        )
    if provider := options.get("credential_provider"):
        options["credential_provider"] = _Credentials(provider)
    if check := inspect.signature(base).parameters.get("ssl_check_hostname"):
        options.setdefault(check.name, check.default)  # redis-py has another default
    return endpoint(getattr(flavour, base.__name__), anonymous(flavour) | options)


class _Credentials:
    """A credential provider of valkey-py's, with the method that `redis.asyncio` calls."""

    def __init__(self, provider: Any) -> None:
        self._provider = provider

    def get_credentials(self) -> Any:
        return self._provider.get_credentials()

    async def get_credentials_async(self) -> Any:
        get = getattr(self._provider, "get_credentials_async", self.get_credentials)
        return await result_of(get())
