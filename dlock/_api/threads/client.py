# Generated from dlock/_api/tasks/client.py by `make generate`. Do not edit.
"""The client."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal, Self, overload

import redis

from dlock import _checks
from dlock._api.threads.base import Sessions, run
from dlock._api.threads.election import Election
from dlock._api.threads.grants import Grant, MultiGrant
from dlock._api.threads.locks import Lock, MultiLock, P, RWLock, Semaphore, decorate
from dlock._api.threads.scheduled import Gate, Job, Jobs
from dlock._api.threads.synchronizers import Barrier, Latch
from dlock._checks import Duration
from dlock._info import Info, Party, ServerInfo
from dlock._owners.kinds import Permits, ReentrantLock
from dlock._owners.multilock import OwnedMultiLock
from dlock._primitives import admin, barrier, checkup, election, jobs, latch, lock, multilock
from dlock._primitives.scheduler import Rate, Scheduler
from dlock._primitives.synchronized import Synchronized
from dlock._protocol.options import Arguments
from dlock._runtime.base import T
from dlock._transport.clients import Valkey
from dlock._transport.resolve import Url, resolve

Server = str | Url | redis.Redis | redis.RedisCluster | Valkey


class Client:
    """Makes locks on one Redis deployment. It does no I/O until a lock is used.

    `server` is a URL, which may be Celery's or a pydantic `RedisDsn`, or a blocking client of
    redis-py or valkey-py; by default `DLOCK_URL`, `REDIS_URL` or localhost. Keys start with
    `namespace`. A dead holder keeps its lock for `lease` seconds. A grant counts only once
    `replicas` replicas have it; by default under Sentinel or Cluster, all that are up. With
    `restart_grace`, a time or True for one lease, names count as busy until their server has been
    up that long, so that holds which it forgot have run out. `max_hold` is the default for every
    kind of lock but elections.
    """

    def __init__(
        self,
        server: Server | None = None,
        *,
        namespace: str = _checks.DEFAULT_NAMESPACE,
        lease: Duration = 10.0,
        replicas: int | None = None,
        restart_grace: bool | Duration | None = None,
        max_hold: Duration | None = None,
    ) -> None:
        _checks.warn_of_ignored_namespace(namespace)
        deployment = resolve(server, redis, replicas, restart_grace, lease)
        self._sessions = Sessions(deployment, namespace, lease, max_hold)
        self._defaults = self._sessions.defaults

    def lock(
        self,
        name: str,
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: Callable[[Grant], object] | None = None,
        max_hold: Duration | None = None,
    ) -> Lock:
        """A reentrant mutex. With `fair`, waiters are served in the order of their arrival.

        With `renew`, the lease is renewed for as long as the lock is held. `owner` stands in for
        the calling thread, also in other processes. `on_lost` is called with a grant that is lost.
        A grant is lost once it has been held for `max_hold` with no `heartbeat()` or `extend()`.
        """
        given = Arguments(fair, lease, renew, owner, on_lost, max_hold)
        return Lock(self._sessions, ReentrantLock(lock.writer(self._defaults, name, given)))

    @overload
    def synchronized(
        self,
        name: str,
        *,
        timeout: Duration | None = None,
        if_busy: Literal["raise"] = "raise",
        at_least: Duration | None = None,
        fair: bool = False,
        lease: Duration | None = None,
        max_hold: Duration | None = None,
    ) -> Callable[[Callable[P, T]], Callable[P, T]]: ...

    @overload
    def synchronized(
        self,
        name: str,
        *,
        timeout: Duration | None = None,
        if_busy: Literal["skip"],
        at_least: Duration | None = None,
        fair: bool = False,
        lease: Duration | None = None,
        max_hold: Duration | None = None,
    ) -> Callable[[Callable[P, T]], Callable[P, T | None]]: ...

    def synchronized(
        self,
        name: str,
        *,
        timeout: Duration | None = None,
        if_busy: str = "raise",
        at_least: Duration | None = None,
        fair: bool = False,
        lease: Duration | None = None,
        max_hold: Duration | None = None,
    ) -> Callable[[Any], Any]:
        """Makes a function hold a lock, whose `name` is filled in from its arguments.

        Write it like "account:{order.account_id}". A lock that is still busy after `timeout` raises
        `AcquireTimeout`. With `if_busy="skip"` the call returns None instead, and waits only if
        there is a `timeout`. `at_least` keeps everyone out for that long from the start, so that a
        job which every replica schedules runs once.
        """
        given = Arguments(fair, lease, max_hold=max_hold)
        made = Synchronized(self._defaults, name, given, timeout, if_busy, at_least)
        return functools.partial(decorate, self._sessions, made)

    def rwlock(
        self,
        name: str,
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: Callable[[Grant], object] | None = None,
        max_hold: Duration | None = None,
    ) -> RWLock:
        """A pair of locks, `read` and `write`. The second is the same lock as `lock(name)`."""
        given = self._defaults, name, Arguments(fair, lease, renew, owner, on_lost, max_hold)
        return RWLock(self._sessions, lock.reader(*given), lock.writer(*given))

    def semaphore(
        self,
        name: str,
        permits: int,
        *,
        fair: bool = False,
        max_queue: int | None = None,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: Callable[[Grant], object] | None = None,
        max_hold: Duration | None = None,
    ) -> Semaphore:
        """Leased permits. They belong to the handle, so any thread may return them.

        If `max_queue` others wait already, one who would have to wait gets `QueueFull`.
        """
        given = Arguments(fair, lease, renew, owner, on_lost, max_hold)
        options = lock.semaphore(self._defaults, name, given, permits, max_queue)
        return Semaphore(self._sessions, Permits(options))

    def gate(
        self,
        name: str,
        permits: int | None,
        *,
        per_key: int | None = None,
        rate: Rate | None = None,
        max_queue: int | None = None,
        lease: Duration | None = None,
        on_lost: Callable[[Grant], object] | None = None,
        max_hold: Duration | None = None,
    ) -> Gate:
        """Permits for which keys, such as tenants, take turns. The caller waits.

        At most `permits` run in all and `per_key` for one key, and a `rate` of (count, period)
        limits how many start. If `max_queue` of its key wait already, one more gets `QueueFull`.
        """
        given = Arguments(lease=lease, on_lost=on_lost, max_hold=max_hold)
        scheduler = Scheduler(self._defaults, name, "gate", given, permits, per_key, rate)
        lock.share_permits(scheduler.options, max_queue)
        return Gate(self._sessions, scheduler)

    def jobs(
        self,
        name: str,
        permits: int | None,
        *,
        per_key: int | None = None,
        rate: Rate | None = None,
        max_queue: int | None = None,
        lease: Duration | None = None,
        on_lost: Callable[[Grant], object] | None = None,
        max_hold: Duration | None = None,
    ) -> Jobs:
        """A gate at which the job waits, in Redis, and occupies no worker until it may run."""
        given = Arguments(lease=lease, on_lost=on_lost, max_hold=max_hold)
        scheduler = Scheduler(self._defaults, name, "jobs", given, permits, per_key, rate)
        return Jobs(self._sessions, jobs.Jobs(scheduler, max_queue, Job))

    def multilock(
        self,
        names: Iterable[str],
        *,
        fair: bool = False,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: Callable[[MultiGrant], object] | None = None,
        max_hold: Duration | None = None,
    ) -> MultiLock:
        """All of the locks, or none. Multilocks cannot deadlock with each other."""
        given = Arguments(fair, lease, renew, owner, on_lost, max_hold)
        each = multilock.options(self._defaults, names, given)
        return MultiLock(self._sessions, OwnedMultiLock(each, on_lost, MultiGrant))

    def latch(self, name: str, count: int, *, ttl: Duration = 86400) -> Latch:
        """Opens once it has been counted down `count` times, and stays open for `ttl`."""
        return Latch(self._sessions, latch.options(self._defaults, name, count, ttl))

    def barrier(
        self,
        name: str,
        parties: int,
        action: Callable[[], object] | None = None,
        timeout: Duration | None = None,
    ) -> Barrier:
        """Lets `parties` callers go on together, again and again. The last runs `action` first."""
        options = barrier.options(self._defaults, name, parties, action)
        return Barrier(self._sessions, options, action, _checks.patience(timeout))

    def election(
        self,
        name: str,
        value: str = "",
        *,
        lease: Duration | None = None,
        max_hold: Duration | None = None,
    ) -> Election:
        """A leader section. `value` is what others see of this candidate while it leads.

        A leader loses its term once it has gone `max_hold` without a `grant.heartbeat()`.
        """
        options = election.options(self._defaults, name, value, lease, max_hold)
        return Election(self._sessions, options)

    def info(self, name: str) -> Info | None:
        """How a name of any kind stands; None if it is not in use."""
        return run(admin.info(self._sessions.current, self._defaults, name))

    def infos(self, pattern: str = "*") -> list[Info]:
        """Every name in use that matches a shell-style pattern, sorted."""
        return run(admin.infos(self._sessions.current, self._defaults, pattern))

    def break_lock(self, name: str, *, up_to: int | None = None) -> list[Party]:
        """Takes a name from its holders, or those with a token `up_to` one, and returns them."""
        return run(admin.break_lock(self._sessions.current, self._defaults, name, up_to))

    def servers(self) -> list[ServerInfo]:
        """Looks each primary over, and tries what dlock needs of it."""
        return run(checkup.servers(self._sessions.current, self._defaults))

    def close(self) -> None:
        """Invalidates and releases what this client holds, and fails its waiters."""
        self._sessions.close()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exc_info: object) -> None:
        self.close()
