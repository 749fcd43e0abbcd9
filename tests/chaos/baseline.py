"""redis-py's Lock in the part of a mutex, with dlock's lease, renewal period and drift margin."""

import contextlib
from time import monotonic as now
from urllib.parse import urlsplit

import redis
import redis.asyncio

from .actor import done

ERRORS = {
    "lost": redis.exceptions.LockError,
    "unavailable": (redis.RedisError, redis.exceptions.RedisClusterException),
}
THINK = 0.06  # as for dlock; on average, a third of its default polling period


def connect(url, lease, aio):
    module, parts = redis.asyncio if aio else redis, urlsplit(url)
    limits = {"socket_timeout": lease, "socket_connect_timeout": lease}
    addresses = [(a.split(":")[0], int(a.split(":")[1])) for a in parts.netloc.split(",")]
    if parts.scheme == "redis+sentinel":
        return module.Sentinel(addresses, **limits).master_for(parts.path[1:])
    if parts.scheme == "cluster":
        nodes = [module.cluster.ClusterNode(*address) for address in addresses]
        return module.RedisCluster(startup_nodes=nodes, require_full_coverage=False, **limits)
    return module.Redis.from_url(url, **limits)


class Window:
    """The validity that a careful user would count: from before the request, less a margin."""

    def __init__(self, lock, sent):
        self._lock, self._sent = lock, sent

    @property
    def remaining(self):
        return max(self._sent + self._lock.timeout * 0.99 - 0.002 - now(), 0.0)

    async def renew(self):
        sent = now()
        if self.remaining and sent >= self._sent + self._lock.timeout / 3:
            with contextlib.suppress(redis.ConnectionError, redis.TimeoutError):
                await done(self._lock.reacquire())
                if self.remaining:
                    self._sent = sent


async def mutex(actor, client, name):
    await actor.sleep(actor.random.uniform(0, THINK))
    lock, sent = client.lock(name, timeout=actor.lease), now()
    if await done(lock.acquire(blocking=False)):
        window = Window(lock, sent)
        try:
            await actor.hold(window, {name: None}, sent, renew=window.renew)
        finally:
            await done(lock.release())


NAMES = ["mutex", "fair-mutex", "election"]  # dlock's exclusive names, and so their shards
PLAYS = dict.fromkeys(NAMES, mutex)
