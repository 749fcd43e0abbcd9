"""Who a hold belongs to, unless it is given a named owner: the calling thread or task."""

from __future__ import annotations

import asyncio
import functools
import itertools
import os
import socket
import threading
import weakref
from collections.abc import Callable
from typing import Any

from dlock._protocol.text import escape, new_id

_escape_host = functools.lru_cache(1)(escape)


class Owner:
    """A thread or task, as one client knows it."""

    __slots__ = ("alive", "daemon", "id", "who")

    def __init__(self, id: bytes, who: bytes, alive: Callable[[], Any], daemon: bool) -> None:
        self.id = id
        self.who = who  # its host, pid and name, for people to read
        self.alive = alive
        self.daemon = daemon


class _Life:
    """Lasts as long as the thread whose local storage holds it."""


class _Running(weakref.ref["asyncio.Task[Any]"]):
    """Called, it says whether the task still runs."""

    __slots__ = ()

    def __call__(self) -> Any:
        task = super().__call__()
        return task is not None and not task.done()


class Owners:
    def __init__(self) -> None:
        self._ids = itertools.count(int(new_id(), 16))  # a task each needs one, so they are cheap
        self._local = threading.local()
        self._tasks: weakref.WeakKeyDictionary[asyncio.Task[Any], Owner]
        self._tasks = weakref.WeakKeyDictionary()

    def new(self, name: str, alive: Callable[[], Any], daemon: bool = False) -> Owner:
        who = f"{_escape_host(socket.gethostname())} {os.getpid()} {escape(name[:100])}"
        return Owner(b"%020x" % next(self._ids), who.encode(), alive, daemon)

    def of_thread(self) -> Owner:
        try:
            owner: Owner = self._local.owner
        except AttributeError:
            thread = threading.current_thread()
            self._local.life = life = _Life()
            owner = self._local.owner = self.new(thread.name, weakref.ref(life), thread.daemon)
        return owner

    def of_task(self, task: asyncio.Task[Any]) -> Owner:
        owner = self._tasks.get(task)
        if owner is None:
            owner = self._tasks[task] = self.new(task.get_name(), _Running(task))
        return owner
