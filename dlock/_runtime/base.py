"""The interfaces through which the rest of the client waits, spawns and uses a socket.

The client is written once, with `async def`, and awaits nothing but these methods. In asyncio they
suspend. In threads they block instead, so that a coroutine runs to its end in a single step.
"""

from __future__ import annotations

import functools
import inspect
import logging
import sys
import threading
import time
from collections.abc import Awaitable, Callable, Coroutine
from contextlib import AbstractContextManager
from typing import Any, Protocol, TypeVar, cast

log = logging.getLogger("dlock")

IDLE = 5.0  # seconds without work after which background jobs and subscriptions end
STALL = 0.3  # a timer that fires this late shows that this process was held up

T = TypeVar("T")
Steps = Coroutine[Any, Any, T]
Lock = AbstractContextManager[object]

# The clock by which leases are counted. `time.monotonic` will not do: on Linux it stops while the
# machine is suspended, and on Windows before Python 3.13 it moves in steps of 15.6 ms. `partial`
# hides the function from freezegun, which replaces it wherever a module has a name for it.
clock: Callable[[], float] = (
    functools.partial(time.clock_gettime, getattr(time, "CLOCK_BOOTTIME", time.CLOCK_MONOTONIC))
    if hasattr(time, "clock_gettime")
    else functools.partial(time.perf_counter)
)


class _SignalSafeMutex:
    """An `RLock` that Ctrl-C cannot leave held.

    Python 3.14 runs signal handlers after a built-in `__enter__` has returned, but before the block
    is protected. It does not after a Python function, nor after an iterator's step, so the lock is
    taken by one of those inside the other. tests/runtime/test_interpreter.py checks this.
    """

    __slots__ = ("__exit__", "_acquiring")

    def __init__(self) -> None:
        lock = threading.RLock()
        self._acquiring, self.__exit__ = iter(lock.acquire, None), lock.__exit__

    def __enter__(self) -> None:
        for _ in self._acquiring:
            return


def new_mutex() -> Lock:
    """A reentrant lock for `with`."""
    return cast(Lock, _SignalSafeMutex() if sys.version_info >= (3, 14) else threading.RLock())


async def result_of(value: Any) -> Any:
    """The result of a call to a function that may or may not be async."""
    return await value if inspect.isawaitable(value) else value


class Parker(Protocol):
    """A wait with one permit, like Java's LockSupport.

    `park` returns at `until`, or once `unpark` has been called, even beforehand. It may also return
    for no reason, so callers check their condition in a loop.
    """

    def park(self, until: float) -> Awaitable[None]: ...
    def unpark(self) -> None: ...

    def interrupt(self) -> None:
        """Unparks from any thread or signal handler."""


class Receiver(Protocol):
    """The user of a stream. The stream calls these methods, always with `lock` held."""

    @property
    def lock(self) -> Lock: ...

    def received(self, data: bytes) -> None: ...
    def disconnected(self, reason: str) -> None: ...
    def alarm(self) -> None: ...


class Stream(Protocol):
    """A connected socket. The receiver's lock is held for every call but the three that wait."""

    def start(self, receiver: Receiver, listener: bool = False) -> None:
        """`listener` is for data that comes unasked: a background job will stay in `listen`."""

    def write(self, data: bytes, more: bool = False) -> None:
        """Never waits. `more` says that other writes are likely to follow at once."""

    def set_alarm(self, when: float) -> None:
        """Sets when to call the receiver's `alarm`. Threads do so only while one is parked."""

    def poll(self) -> None:
        """Reads what has come while nobody was parked."""

    def read_briefly(self) -> None:
        """A shortcut before `park`, for a caller that expects the next data, and very soon.

        It may read that data, or do nothing.
        """

    def park(self, parker: Any, until: float) -> Awaitable[None]:
        """Parks a caller, and sees that the socket is read meanwhile."""

    def listen(self, parker: Any, until: float) -> Awaitable[None]:
        """Parks the background job, which reads what no parked caller does."""

    def close(self) -> None: ...


class Runtime(Protocol):
    now: Callable[[], float]
    parker: Callable[[], Parker]

    def spawn(self, job: Callable[[], Steps[None]], name: str) -> None:
        """Runs a job in the background, and starts it again if it is cancelled from outside."""

    def call_back(self, function: Callable[..., object], *args: object) -> None:
        """Runs a user's function where it cannot hold up a renewal."""

    def call_threadsafe(self, function: Callable[[], None]) -> None:
        """Calls the function now, or soon if it has to run on an event loop of another thread."""

    def disown(self, forked: bool) -> None:
        """Closes this process's copies of the sockets, and sends nothing."""
