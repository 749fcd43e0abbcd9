"""What keeps a run from its lock, in words."""

import os
import socket
import threading

import dlock
from dlock.cli._cooling import split, time_left
from dlock.cli._text import limit, process, span

AnyLock = dlock.Lock | dlock.ReadLock | dlock.Semaphore | dlock.Gate

_PATIENCE = 2.0  # the client itself would retry for a whole lease


def obstacles(lock: AnyLock, *, queued: bool) -> str:
    """The end of a sentence about a busy lock; empty if Redis will not say."""
    try:
        info = lock.info()
        # It reads every busy key, which is too much for each waiter to do again and again.
        rate = lock.stats().rate if isinstance(lock, dlock.Gate) and not queued else None
    except dlock.DlockError:
        return ""
    # The lock may have come to us since the question was asked.
    us = socket.gethostname(), os.getpid()
    live, cooling = split(it for it in info.holders if it.cooling_down or (it.host, it.pid) != us)
    found = []
    if live:
        found.append(f"held by {process(live[0])} for {span(live[0].age)}{_more(live)}")
    if cooling:
        after = f"{process(cooling[0])}{_more(cooling)}"
        found.append(f"cooling down after {after}, {time_left(cooling)} left")
    if info.state.get("permits") == 0:
        found.append("paused")
    elif rate:
        found.append(f"limited to {limit(rate)}")
    if not queued:
        if not info.holders:
            found.append("with no holder now")
        if info.waiters:
            found.append(f"{len(info.waiters):,} in line")
    return "".join(f", {fact}" for fact in found)


def last_look(lock: AnyLock) -> str:
    """`obstacles`, for a run that has given up and must not now hang on Redis."""
    answers = [""]
    asker = threading.Thread(
        target=lambda: answers.append(obstacles(lock, queued=False)), daemon=True
    )
    asker.start()
    asker.join(_PATIENCE)
    return answers[-1]


def _more(holders: list[dlock.Party]) -> str:
    return f" and {len(holders) - 1} more" if len(holders) > 1 else ""
