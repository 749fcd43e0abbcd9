"""All that the core needs from the world.

The core is written with `async def`, but awaits nothing except these methods. In asyncio they
suspend. In threads they block instead, so that a coroutine runs to its end in a single step.
"""

from __future__ import annotations

import functools
import inspect
import logging
import os
import socket
import time
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol
from urllib.parse import quote, unquote

log = logging.getLogger("dlock")

IDLE = 5.0  # seconds without work after which background threads and subscriptions end
STALL = 0.3  # a timer that fires this late shows that this process was held up, not Redis
# A limit is timed in two parts, the second from when the first is seen to be over. So a burst of
# tasks that holds up the event loop uses up only the first.
FIRST_PART = 0.25

Hear = Callable[[bytes], bool]  # takes a message, or leaves it to the subscriber
Mutex = AbstractContextManager[object]

# A lease must run on while the machine is suspended, and on Linux time.monotonic() does not.
clock: Callable[[], float] = (
    functools.partial(time.clock_gettime, time.CLOCK_BOOTTIME)
    if hasattr(time, "CLOCK_BOOTTIME")
    else time.monotonic
)


def escape(text: str) -> str:
    """Users' text as one word that is safe inside JSON."""
    return quote(text, safe="", errors="surrogatepass")


def unescape(word: str) -> str:
    return unquote(word, errors="surrogatepass")


async def outcome(value: Any) -> Any:
    """The result of a call to a function that may or may not be async."""
    return await value if inspect.isawaitable(value) else value


def new_id() -> bytes:
    """Random, so that it is never reused."""
    return os.urandom(10).hex().encode()


class Caller:
    """A thread or task, as one client knows it."""

    __slots__ = ("alive", "daemon", "id", "who")

    def __init__(self, name: str, alive: Callable[[], bool], daemon: bool = False) -> None:
        self.id = new_id()
        self.who = f"{escape(socket.gethostname())} {os.getpid()} {escape(name[:100])}".encode()
        self.alive = alive
        self.daemon = daemon


class Event(Protocol):
    """A `threading.Event` or an `asyncio.Event`."""

    def set(self) -> None: ...
    def is_set(self) -> bool: ...

    @property
    def wait(self) -> Callable[..., Any]: ...


class Parker(Protocol):
    """A wait with one permit, like Java's LockSupport. `park` may return early."""

    def park(self, until: float) -> Awaitable[None]: ...
    def unpark(self) -> None: ...

    def interrupt(self) -> None:
        """Unparks from any thread or signal handler."""


class Wire(Protocol):
    """One connection, with one user at a time. Error replies are returned; failures are raised."""

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]: ...

    def is_broken(self) -> bool:
        """Whether the server has hung up on this idle connection."""

    def as_feed(self) -> Feed:
        """Gives the connection over to subscriptions."""

    async def close(self) -> None: ...


class Feed(Protocol):
    """A subscriber's connection."""

    async def exchange(self, data: bytes, replies: int, limit: float) -> list[Any]: ...

    async def receive(self, until: float) -> Any:
        """The next reply or message; None at `until`, or early after `poke`."""

    def poke(self) -> None: ...

    def park(self, parker: Parker, until: float, hear: Hear) -> Awaitable[None]:
        """Parks a waiter. It may read messages meanwhile, which saves a switch of threads."""

    async def close(self) -> None: ...


class Runtime(Protocol):
    now: Callable[[], float]

    def parker(self) -> Parker: ...
    def event(self) -> Event: ...

    async def connect(self, kind: type, options: Mapping[str, Any], limit: float) -> Wire: ...

    def spawn(self, job: Callable[[], Coroutine[Any, Any, None]], name: str) -> None:
        """Runs a job in the background, and starts it again if it is cancelled from outside."""

    def call_back(self, function: Callable[..., object], *args: object) -> None:
        """Runs a user's function where it cannot hold up a renewal."""
