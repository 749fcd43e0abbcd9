"""Tells apart the flows of control that share one thread.

With the asyncio client a hold belongs to the calling task. With the threaded client it belongs to
the calling thread, but a thread can carry many flows: tasks, greenlets, an executor's jobs, and
requests that have a `contextvars` context each. Only the flow that took a hold may re-enter it.

A generator is a flow that can move, since any thread or task may resume it. What identifies it,
and an executor's job, is a frame on the stack.
"""

from __future__ import annotations

import asyncio
import contextvars
import inspect
import sys
import threading
import weakref
from types import FrameType
from typing import Any

from dlock._runtime.tasks import running_loop

_GENERATOR = inspect.CO_GENERATOR | inspect.CO_ASYNC_GENERATOR
_EXECUTORS = "concurrent.futures.thread"  # not imported here: an exit hook could not import it

_local = threading.local()

Variable = contextvars.ContextVar[object]


def _stack(thread: int | None = None, start: FrameType | None = None) -> list[FrameType]:
    """The frames of this thread or another, innermost first. dlock walks the stack only here."""
    frames = []
    frame = start or (sys._getframe(1) if thread is None else sys._current_frames().get(thread))
    while frame:
        frames += [frame]
        frame = frame.f_back
    return frames


def is_called_from(frame: FrameType | None, caller: FrameType) -> bool:
    """Whether the frame is that caller, or was called by it, directly or not."""
    return frame is caller or (frame is not None and caller in _stack(start=frame))


def free_variables() -> list[Variable]:
    """This thread's, for all clients: a context keeps each variable that was ever set in it."""
    variables: list[Variable] = vars(_local).setdefault("free_variables", [])
    return variables


def _current_job() -> FrameType | None:
    """The frame from which a `ThreadPoolExecutor` called the running job, if this is one."""
    if module := sys.modules.get(_EXECUTORS):
        file = module.ThreadPoolExecutor.shutdown.__code__.co_filename
        for frame in _stack():
            if frame.f_code.co_filename == file:
                return frame
    return None


def frames_of(runner: Any, thread: int) -> list[FrameType]:
    """Where a task or greenlet is now, innermost first, or without one the thread."""
    if isinstance(runner, asyncio.Task):
        frames = []
        awaited: Any = runner.get_coro()
        while frame := getattr(awaited, "cr_frame", None) or getattr(awaited, "ag_frame", None):
            frames.append(frame)
            awaited = getattr(awaited, "cr_await", None) or getattr(awaited, "ag_await", None)
        is_running = getattr(runner.get_coro(), "cr_running", False)
        return _stack(thread) if is_running else frames[::-1]
    if suspended := getattr(runner, "gr_frame", None):
        return _stack(start=suspended)
    return _stack(thread) or (
        _stack() if runner is not None and runner is running_greenlet() else []
    )


def executor_of(thread: threading.Thread) -> weakref.ref[Any] | None:
    """The `ThreadPoolExecutor` that the thread works for, if that has several threads.

    Such an executor gives a job to any of its threads, so its jobs are owners of their own. One
    with a single thread does not count: programs use it in order to stay on a thread. Python has no
    documented way to ask this, so it reads `_args` and `_max_workers`, and a test watches both.
    """
    if module := sys.modules.get(_EXECUTORS):
        for argument in getattr(thread, "_args", ()):
            executor = argument() if type(argument) is weakref.ref else None
            if isinstance(executor, module.ThreadPoolExecutor) and executor._max_workers > 1:
                return weakref.ref(executor)
    return None


def _current_task() -> tuple[Any, Any]:
    """The event loop that is running on this thread, and its task. Either may be None."""
    if loop := running_loop():
        return loop, asyncio.current_task(loop)
    if (trio := sys.modules.get("trio.lowlevel")) and trio.in_trio_task():
        return trio.current_trio_token(), trio.current_task()
    return None, None


def _is_done(task: Any) -> bool:
    return bool(task.done()) if hasattr(task, "done") else task.coro.cr_frame is None


def running_greenlet() -> Any:
    """The running greenlet, even if it is a thread's main one."""
    module = sys.modules.get("greenlet")
    return module and module.getcurrent()


def _current_greenlet() -> Any:
    module = sys.modules.get("greenlet")
    return module and _unless_main(module.getcurrent())


def _unless_main(greenlet: Any) -> Any:
    """A thread's main greenlet counts as None, as it does before greenlet has been imported."""
    return None if greenlet.parent is None else greenlet


class Flow:
    """Where on its thread a hold was taken.

    The flow marks the caller's context, by setting a variable to a new object. Code that sees the
    mark runs in that context, or in a copy that was made during the hold.
    """

    __slots__ = ("_free_variables", "_job", "_mark", "_task", "_variable", "greenlet", "loop")

    def __init__(self, free_variables: list[Variable], in_executor: bool) -> None:
        self._job = _current_job() if in_executor else None
        self.loop, task = _current_task()
        self._task = task and weakref.ref(task)
        self.greenlet = _current_greenlet()
        variable = free_variables.pop() if free_variables else contextvars.ContextVar("dlock")
        self._mark, self._free_variables = object(), free_variables
        self._variable: Variable | None = variable
        variable.set(self._mark)

    def is_current(self) -> bool:
        """Whether the running code, which is on the same thread, belongs to this flow."""
        if self._job and self._job not in _stack():
            return False
        if not self._is_in_same_greenlet():
            return False
        sees_mark = self._variable is not None and self._variable.get(None) is self._mark
        if self._task is None:  # so a loop that is run from inside the hold may re-enter
            return sees_mark
        own_task, (loop, task) = self._task(), _current_task()
        if own_task is not None and not _is_done(own_task):
            return own_task is task and sees_mark  # a child task sees the mark, but is another flow
        # The task has ended without releasing. After `asyncio.run(take_the_lock())` the hold is the
        # thread's, but the other tasks of the task's own loop have no more right to it than before.
        return sees_mark or loop is not self.loop

    def _is_in_same_greenlet(self) -> bool:
        """A child counts too, since SQLAlchemy calls blocking code in one, with this context."""
        greenlet = _current_greenlet()
        parent = greenlet is not None and _unless_main(greenlet.parent)
        return greenlet is self.greenlet or parent is self.greenlet

    @property
    def runner(self) -> Any:
        """The task or greenlet that took the hold, if one did."""
        return self.greenlet or (self._task and self._task())

    def is_finished_job(self, thread: int) -> bool:
        """Whether it was an executor's job that has returned, leaving the hold to a later job."""
        return self._job is not None and self._job not in _stack(thread)

    def end(self) -> None:
        variable, self._variable = self._variable, None
        self.loop = self.greenlet = self._job = None
        if variable:
            self._free_variables.append(variable)


def is_generator(frame: FrameType | None) -> bool:
    return frame is not None and bool(frame.f_code.co_flags & _GENERATOR)


class Scope:
    """The code inside a `with` block, which may re-enter the block's hold from any thread."""

    __slots__ = ("__weakref__", "_job", "frame", "is_movable", "will_end")

    def __init__(self) -> None:
        self.frame: FrameType | None = None  # of the function that has the block, while it is open
        self.is_movable = False  # that function is a generator
        self.will_end = False  # an end is sure to come, even if the thread or task ends first
        self._job: FrameType | None = None

    def open(self, frame: FrameType | None, will_end: bool) -> None:
        self.frame, self.will_end = frame, will_end
        if is_generator(frame):
            self.is_movable, self._job = True, _current_job()

    def close(self) -> None:
        self.frame, self._job, self.will_end = None, None, False

    def is_current(self) -> bool:
        """Whether the running code was called from inside the block."""
        return self.frame is not None and self.frame in _stack()

    def began_in_other_job(self) -> bool:
        """Whether it is in a generator that an executor's earlier job left suspended."""
        return self._job is not None and self._job not in _stack()
