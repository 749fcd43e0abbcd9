"""Where a client's servers are, and how to connect to them."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

Address = tuple[str, int]

# Options whose names start with one of these are dropped. dlock sets its own retries, timeouts and
# parsing, and the others belong to the user's own pool.
IGNORED = (
    "cache",
    "client_cache",
    "client_class",
    "connection_class",
    "connection_pool",
    "decode_responses",
    "event_dispatcher",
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


@dataclass(frozen=True, repr=False)
class Deployment:
    """A client's servers. Without `sentinels` or `seeds`, the endpoint may still be a Cluster.

    It is pickled with its client, so it may hold no lambda, lock or pool.
    """

    endpoint: Endpoint  # how to connect to any data node
    seeds: tuple[Address, ...] = ()
    sentinels: tuple[Endpoint, ...] = ()
    service: str = ""
    remap: Callable[[Address], Address] | None = None  # from announced addresses to reachable ones
    replicas: int | None = None
    restart_grace: float = 0.0
    grace_stretches: bool = False  # a call that needs a longer history than that waits for longer


def endpoint(kind: type, options: dict[str, Any]) -> Endpoint:
    # redis-py says "the default" with a bare object(), whose pickled copy it would not recognize.
    kept = {
        name: value
        for name, value in options.items()
        if not name.startswith(IGNORED) and type(value) is not object
    }
    return Endpoint(kind, kept | {"protocol": 2})


def anonymous(flavour: ModuleType) -> dict[str, Any]:
    """Options that spare a new connection its CLIENT SETINFO."""
    if "driver_info" in inspect.signature(flavour.connection.AbstractConnection).parameters:
        return {"driver_info": None}
    return {"lib_name": None, "lib_version": None}


def describe(address: Address) -> str:
    host, port = address
    return f"{host}:{port}" if port else host
