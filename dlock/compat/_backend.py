"""The dlock client behind a connection pool, and whether it works."""

import logging
import math
import os
import time
import weakref
from collections.abc import Callable
from typing import Any

log = logging.getLogger("dlock")

LEASE = 3.0  # a first waiter that is killed or stuck holds up the line for this long
RETRY_AFTER = 30.0  # a failure can take a lease to show, so not every acquire should risk one


class Backend:
    """It must not refer to the pool, which would then never be collected."""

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
        # As text: a handler that keeps the record would keep the pool, through the traceback.
        log.log(level, "dlock.compat falls back to polling, in no order: %s", str(error))


_by_pool: weakref.WeakKeyDictionary[Any, Backend] = weakref.WeakKeyDictionary()


def backend_of(
    client: Any, connect: Callable[..., Any], closer: Callable[[Any], Callable[[], None]]
) -> Backend:
    """One for each pool and process.

    `connect` is dlock's `Client`, of the same kind. `closer` gives the function that closes one
    when its pool is collected, which can happen on any thread and with any mutex held.
    """
    pool = getattr(client, "connection_pool", client)  # a Cluster client has none
    try:
        known = _by_pool.get(pool)
    except TypeError:  # a stand-in that cannot be hashed or weakly referred to
        known = _by_pool.get(pool := type(client))
    if known and known.pid == os.getpid():
        return known
    if known:
        _by_pool.pop(pool, None)
    new, refusal = Backend(), None
    try:
        # A line that is lost in a failover costs only the order, so replicas are not waited for.
        new.client = connect(client, lease=LEASE, replicas=0)
    except (TypeError, ValueError, AttributeError) as error:
        refusal = error.with_traceback(None)
    # Making a client does no I/O, so threads may race here, and there is no mutex to fork.
    backend = _by_pool.setdefault(pool, new)
    if refusal and backend is new:
        backend.failed(refusal)
    elif backend is new:
        backend.finalizer = weakref.finalize(pool, closer(backend.client))
        backend.finalizer.atexit = False  # dlock has its own hook
    return backend


def forget(client: Any) -> Any:
    """Returns the dlock client of a pool that is being closed, if any, for the caller to close."""
    backend = _by_pool.pop(getattr(client, "connection_pool", client), None)
    if backend and backend.finalizer and backend.finalizer.detach():
        return backend.client
    return None
