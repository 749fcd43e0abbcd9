"""A timer on an event loop, which also runs while a user's test has frozen the loop's clock."""

from __future__ import annotations

import asyncio
import contextlib
import threading
import time
from collections.abc import Callable
from types import BuiltinFunctionType

from dlock._runtime.base import clock


class _ThreadTimer:
    def __init__(
        self, loop: asyncio.AbstractEventLoop, delay: float, callback: Callable[[], None]
    ) -> None:
        def ring() -> None:
            with contextlib.suppress(RuntimeError):  # the loop is closed
                loop.call_soon_threadsafe(lambda: None if self._cancelled else callback())

        self._cancelled = False
        self._timer = threading.Timer(min(delay, threading.TIMEOUT_MAX), ring)
        self._timer.daemon = True
        self._timer.start()

    def cancel(self) -> None:
        self._cancelled = True
        self._timer.cancel()


Timer = asyncio.TimerHandle | _ThreadTimer


def call_at(loop: asyncio.AbstractEventLoop, when: float, callback: Callable[[], None]) -> Timer:
    if isinstance(time.monotonic, BuiltinFunctionType):  # freezegun replaces it
        return loop.call_later(when - clock(), callback)
    return _ThreadTimer(loop, when - clock(), callback)
