"""Turns a client's `server` argument into what is needed to open connections of dlock's own."""

from __future__ import annotations

import os
from dataclasses import replace
from types import ModuleType
from typing import Protocol, runtime_checkable

from dlock import _checks
from dlock._transport import memory
from dlock._transport.clients import from_client
from dlock._transport.settings import Deployment
from dlock._transport.urls import from_url


@runtime_checkable
class Url(Protocol):
    """A URL of pydantic's, such as a `RedisDsn`."""

    def unicode_string(self) -> str: ...


def resolve(
    server: object,
    flavour: ModuleType,
    replicas: int | None,
    restart_grace: object = None,
    lease: object = None,
) -> Deployment:
    """`flavour` is the package whose connections are wanted: `redis` or `redis.asyncio`."""
    if server is None:
        deployment = _from_environment(flavour)
    elif isinstance(server, str):
        deployment = from_url(server, flavour)
    elif isinstance(server, Url):
        deployment = from_url(str(server), flavour)
    else:
        deployment = from_client(server, flavour)
    if replicas is not None:
        _checks.integer(replicas, "replicas", 0)
        if not memory.is_fake(deployment.endpoint.kind):  # which has no replicas to wait for
            deployment = replace(deployment, replicas=replicas)
    if restart_grace is None or restart_grace is False:
        return deployment
    one_lease = restart_grace is True
    grace = _checks.lease(lease) if one_lease else _checks.delay(restart_grace, "restart_grace")
    if memory.is_fake(deployment.endpoint.kind):  # it never restarts, and has no uptime
        return deployment
    return replace(deployment, restart_grace=grace, grace_stretches=one_lease)


def _from_environment(flavour: ModuleType) -> Deployment:
    for variable in ("DLOCK_URL", "REDIS_URL"):
        if url := os.getenv(variable):
            try:
                return from_url(url, flavour)
            except ValueError as error:
                raise ValueError(f"{variable}: {error}") from None
    return from_url("redis://localhost:6379", flavour)
