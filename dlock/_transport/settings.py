"""Where a client's servers are, and how to connect to them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Address = tuple[str, int]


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
    """Without `sentinels` or `seeds`, the endpoint itself will say whether it is a Cluster."""

    endpoint: Endpoint  # how to connect to any data node
    seeds: tuple[Address, ...] = ()
    sentinels: tuple[Endpoint, ...] = ()
    service: str = ""
    remap: Callable[[Address], Address] | None = None  # from announced addresses to reachable ones
    replicas: int | None = None


def describe(address: Address) -> str:
    host, port = address
    return f"{host}:{port}" if port else host
