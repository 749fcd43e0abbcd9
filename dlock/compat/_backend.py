"""The dlock client behind a connection pool, and whether it works."""

import logging
import math
import os
import threading
import time
import weakref
from collections.abc import Callable
from typing import Any

log = logging.getLogger("dlock")

LEASE = 3.0  # a first waiter that is killed or stuck holds up the queue for this long
RETRY_AFTER = 30.0  # finding that dlock fails can take a lease, so it is not tried on every call


class Backend:
    """One pool's dlock client. It must not refer to the pool, or the pool is never collected."""

    def __init__(self) -> None:
        self.pid = os.getpid()
        self.client: Any = None
        self.finalizer: weakref.finalize[Any, Any] | None = None
        self._retry_at = -math.inf
        self._warned = False

    @property
    def works(self) -> bool:
        """False for a while after a failure, and for good if the client is unsupported."""
        return self.client is not None and time.monotonic() >= self._retry_at

    def failed(self, error: Exception) -> None:
        """Leaves this pool's locks to redis-py's polling for a while."""
        self._retry_at = time.monotonic() + RETRY_AFTER
        level, self._warned = logging.DEBUG if self._warned else logging.WARNING, True
        # Logged as text, or a handler that keeps records would keep the pool through the traceback.
        log.log(level, "dlock.compat falls back to polling, in no order: %s", str(error))


_by_pool: weakref.WeakKeyDictionary[Any, Backend] = weakref.WeakKeyDictionary()
_registering = threading.RLock()  # reentrant, because a finalizer that runs under it may use a lock


def backend_of(
    client: Any, connect: Callable[..., Any], closer: Callable[[Any], Callable[[], None]]
) -> Backend:
    """The backend for a redis-py client. There is one for each connection pool and process.

    `connect` is dlock's blocking or asyncio `Client`. Given such a client, `closer` returns the
    function that closes it when the pool is collected. That can happen on any thread, and with
    any mutex held.
    """
    pool = getattr(client, "connection_pool", client)  # a Cluster client has none
    try:
        known = _registered(pool)
    except TypeError:  # a test double that cannot be hashed or weakly referred to
        known = _registered(pool := type(client))
    if known:
        return known
    backend, refusal = Backend(), None
    try:
        # A queue that is lost in a failover costs only the order, so replicas are not waited for.
        backend.client = connect(client, namespace="dlock", lease=LEASE, replicas=0)
    except (TypeError, ValueError, AttributeError) as error:
        refusal = error.with_traceback(None)
    with _registering:
        if known := _registered(pool):
            return known  # another thread was first, and the spare client has opened nothing
        if not refusal:
            backend.finalizer = weakref.finalize(pool, closer(backend.client))
            backend.finalizer.atexit = False  # dlock closes its clients at exit by itself
        _by_pool[pool] = backend
    if refusal:
        backend.failed(refusal)
    return backend


def _registered(pool: Any) -> Backend | None:
    """The pool's backend, unless that was inherited through a fork."""
    backend = _by_pool.get(pool)
    return backend if backend and backend.pid == os.getpid() else None


def detach_client(client: Any) -> Any:
    """Returns the dlock client of a pool that is being closed, if any, for the caller to close."""
    backend = _by_pool.pop(getattr(client, "connection_pool", client), None)
    if backend and backend.finalizer and backend.finalizer.detach():
        return backend.client
    return None


def _renew_mutex_after_fork() -> None:
    """The thread that held the mutex, if any did, does not exist in the child."""
    global _registering  # noqa: PLW0603
    _registering = threading.RLock()


if hasattr(os, "register_at_fork"):  # Windows has no fork
    os.register_at_fork(after_in_child=_renew_mutex_after_fork)
