"""The reentrant lock, its read side, and the semaphore. Their policies are in Lua."""

from __future__ import annotations

from typing import Any

from dlock import _checks
from dlock._protocol.options import Arguments, Defaults, Options
from dlock._protocol.text import new_id
from dlock._session.session import Session


def writer(defaults: Defaults, name: str, given: Arguments) -> Options:
    return defaults.options(name, "lock", given, thin=given.owner is None)


def reader(defaults: Defaults, name: str, given: Arguments) -> Options:
    """Readers exclude no other reader, so there is nothing to gain by letting them compete."""
    return defaults.options(name, "lock", given, mode="shared", barges=False)


def semaphore(
    defaults: Defaults, name: str, given: Arguments, permits: int, max_queue: int | None
) -> Options:
    limit = _checks.integer(permits, "permits")
    fields = b',"limit":%d,"ttl":0' % limit
    options = defaults.options(name, "semaphore", given, mode="shared", limit=limit, fields=fields)
    share_permits(options, max_queue)
    return options


def share_permits(options: Options, max_queue: int | None) -> None:
    """Permits belong to a handle, and not to a thread or task, so the handle is their owner."""
    options.owner = options.owner or new_id()
    if max_queue is not None:
        options.room = _checks.integer(max_queue, "max_queue", 0, _checks.MAX_WAITERS)


def semaphore_summary(state: dict[str, Any], entries: list[dict[str, Any]]) -> dict[str, Any]:
    limits = [entry["limit"] for entry in entries if "limit" in entry]
    return {"permits": int(max(limits))} if limits else {}


async def queue_length(session: Session, options: Options) -> int:
    return (await session.figures(options))[0]


async def is_locked(session: Session, lock: Options) -> bool:
    """Whether anyone holds that side of the lock."""
    _, writes, reads = await session.figures(lock)
    return (reads if lock.mode == "shared" else writes) > 0


async def available(session: Session, semaphore: Options) -> int:
    return max(semaphore.limit - (await session.figures(semaphore))[1], 0)
