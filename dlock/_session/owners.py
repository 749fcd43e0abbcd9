"""Who a hold belongs to, unless it is given a named owner: the flow of control that took it.

With the asyncio client that is the calling task. With the threaded client it is the calling thread,
but one thread can carry many flows: tasks, greenlets, a pool's jobs, and requests with a context
each. So each of its holds also records a `Flow`, and only code inside that flow re-enters it.
A generator is a flow that can move: its `with` block goes to whichever thread or task runs it.
"""

from __future__ import annotations

import asyncio
import contextvars
import functools
import inspect
import itertools
import os
import socket
import sys
import threading
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from types import FrameType
from typing import Any

from dlock._protocol.text import escape, new_id
from dlock._runtime.base import reraise_if_foreign

_escape_host = functools.lru_cache(1)(escape)
_POOL = "concurrent.futures.thread"
_YIELDS = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR

# A context keeps every variable that was ever set in it, so they are reused.
_spare_variables: list[contextvars.ContextVar[Flow]] = []


class Owner:
    """A thread or task, as one client knows it."""

    __slots__ = ("alive", "daemon", "has_flows", "home", "id", "pool", "thread", "who")

    def __init__(self, id: bytes, who: bytes, alive: Callable[[], Any], daemon: bool) -> None:
        self.id = id  # by which Redis lets it re-enter
        self.home = id  # by which the client finds its holds; its aliases share it
        self.who = who  # its host, pid and name, for people to read
        self.alive = alive
        self.daemon = daemon
        self.thread = threading.get_ident()
        self.has_flows = False
        self.pool: object = None  # stands for its executor, if that gives a job to any thread


def _current_task() -> tuple[Any, Any]:
    """The event loop that is running on this thread, and its task. Either may be None."""
    if loop := asyncio._get_running_loop():
        return loop, asyncio.current_task(loop)
    if (trio := sys.modules.get("trio.lowlevel")) and trio.in_trio_task():
        return trio.current_trio_token(), trio.current_task()
    return None, None


def _current_greenlet() -> Any:
    module = sys.modules.get("greenlet")
    return module and _unless_main(module.getcurrent())


def _unless_main(greenlet: Any) -> Any:
    """A thread's main greenlet is None, as it is before the module has been imported."""
    return None if greenlet.parent is None else greenlet


class Flow:
    """Where on its thread a hold was taken."""

    __slots__ = ("_task", "_variable", "greenlet", "job", "loop")

    def __init__(self, owner: Owner) -> None:
        self.job = _current_job() if owner.pool else None
        loop, task = _current_task()
        self.loop, self._task = loop, task and weakref.ref(task)
        self.greenlet = _current_greenlet()
        try:
            variable = _spare_variables.pop()
        except IndexError as error:
            reraise_if_foreign(error)
            variable = contextvars.ContextVar("dlock")
        self._variable: contextvars.ContextVar[Flow] | None = variable
        variable.set(self)

    def has_caller(self) -> bool:
        """Whether the code that is running, on the hold's own thread, may re-enter it."""
        if self.job and self.job not in _stack():
            return False
        inside = self._variable is not None and self._variable.get(None) is self
        greenlet = _current_greenlet()
        called = greenlet is not None and _unless_main(greenlet.parent) is self.greenlet
        if greenlet is not self.greenlet and not called:  # as SQLAlchemy calls its greenlets
            return False
        loop, task = _current_task()
        own = self._task and self._task()
        if self._task is None or (own is not None and own is task):
            return inside
        if own is not None and not _is_done(own):
            return False  # a child task has a copy of the context, and is another flow
        return inside or loop is not self.loop  # its task has left it to the code that ran the loop

    def is_left_by_job(self, thread: int) -> bool:
        """Whether it was taken by a job that has ended, for a later job to release."""
        return self.job is not None and self.job not in _stack(sys._current_frames().get(thread))

    def end(self) -> None:
        variable, self._variable = self._variable, None
        self.loop = self.greenlet = self.job = None
        if variable:
            _spare_variables.append(variable)


def _is_done(task: Any) -> bool:
    return bool(task.done()) if hasattr(task, "done") else task.coro.cr_frame is None


def _stack(frame: FrameType | None = None) -> list[FrameType]:
    frames = [frame or sys._getframe(1)]
    while frame := frames[-1].f_back:
        frames.append(frame)
    return frames


def _current_job() -> FrameType | None:
    """The jobs of a `ThreadPoolExecutor` share their thread's context."""
    for frame in _stack():
        if frame.f_globals.get("__name__") == _POOL:
            return frame
    return None


def _current_pool() -> object:
    """An executor with one thread does not count: programs use one in order to stay on a thread."""
    for frame in _stack():
        if frame.f_globals.get("__name__") == _POOL:
            pool = frame.f_locals.get("executor_reference")
            if pool and getattr(pool(), "_max_workers", 1) > 1:
                return pool
    return None


class Block(ABC):
    """A `with` block that has begun."""

    __slots__ = ("__weakref__", "_frame", "_job", "yields")

    def __init__(self, frame: FrameType, is_statement: bool) -> None:
        self.yields = frame.f_code.co_flags & _YIELDS
        self._frame = frame if is_statement or self.yields else None
        self._job = _current_job() if self.yields else None

    @abstractmethod
    def will_end(self) -> bool:
        """Whether something is left to end it, even if its thread or task has ended."""

    def is_running(self) -> bool:
        """Whether the code that is running was called from inside it."""
        return self._frame is not None and self._frame in _stack()

    def is_of_another_job(self) -> bool:
        return self._job is not None and self._job not in _stack()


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
        # gevent and eventlet replace it, and each greenlet is then a thread of its own.
        self.greenlets_are_threads = type(self._local).__module__ != "_thread"
        self._tasks: weakref.WeakKeyDictionary[asyncio.Task[Any], Owner]
        self._tasks = weakref.WeakKeyDictionary()

    def new(self, name: str, alive: Callable[[], Any], daemon: bool = False) -> Owner:
        who = f"{_escape_host(socket.gethostname())} {os.getpid()} {escape(name[:100])}"
        return Owner(b"%020x" % next(self._ids), who.encode(), alive, daemon)

    def alias(self, owner: Owner) -> Owner:
        """The same thread under another id, so that Redis does not let it re-enter."""
        alias = Owner(b"%020x" % next(self._ids), owner.who, owner.alive, owner.daemon)
        alias.home, alias.thread, alias.has_flows = owner.home, owner.thread, True
        alias.pool = owner.pool
        return alias

    def of_thread(self) -> Owner:
        try:
            owner: Owner = self._local.owner
        except AttributeError as error:
            reraise_if_foreign(error)
            thread = threading.current_thread()
            self._local.life = life = _Life()
            owner = self.new(thread.name, weakref.ref(life), thread.daemon)
            owner.has_flows, owner.pool = True, _current_pool()
            self._local.owner = owner
        if not self.greenlets_are_threads and _current_greenlet() is not None:
            return self.alias(owner)  # with patched sockets, several may be asking at once
        return owner

    def of_task(self, task: asyncio.Task[Any]) -> Owner:
        owner = self._tasks.get(task)
        if owner is None:
            owner = self._tasks[task] = self.new(task.get_name(), _Running(task))
        return owner
