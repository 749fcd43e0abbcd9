"""How a leader's function runs in threads: nothing can cancel it, and a campaign has a thread."""

from __future__ import annotations

import atexit
import math
import os
import threading
from collections.abc import Awaitable, Callable
from typing import Self

from dlock import _checks
from dlock._api import guard
from dlock._api.campaign import BaseCampaign
from dlock._api.threads.base import Sessions
from dlock._api.threads.locks import Hold
from dlock._checks import Duration
from dlock._primitives import campaign
from dlock._runtime.base import T
from dlock._session.grant import Grant
from dlock._session.wait import ANSWER_TIME

Lead = Hold[Grant]


def lead(hold: Hold[Grant]) -> Lead:
    return hold


def as_term(fn: Callable[[Grant], T]) -> Callable[[Grant], Awaitable[T]]:
    """`Election.run`'s function, as the core calls it."""
    guard.check_function(fn)

    async def term(grant: Grant) -> T:
        return guard.check_result(fn, fn(grant))

    return term


def as_work(fn: Callable[[Grant, threading.Event], object]) -> campaign.Work:
    """`Election.start`'s function, as the core calls it."""
    guard.check_function(fn)

    async def work(grant: Grant, stop: threading.Event) -> None:
        guard.check_result(fn, fn(grant, stop))

    return work


class Campaign(BaseCampaign[Grant]):
    """A candidacy that goes on in the background until `stop`. `Election.start` makes one."""

    def __init__(self, sessions: Sessions, candidacy: campaign.Campaign) -> None:
        sessions.current.require_open(candidacy.options)
        self._sessions, self._campaign, self._pid = sessions, candidacy, os.getpid()
        self._thread = threading.Thread(target=self._run, name="dlock-campaign", daemon=True)
        self._thread.start()

    @property
    def is_running(self) -> bool:
        """Whether it still leads or stands by. A health check can tell by this that it failed."""
        return self._pid == os.getpid() and self._thread.is_alive()

    def stop(self, timeout: Duration | None = None) -> None:
        """Sets `stop`, waits for the function to return, and only then resigns.

        Raises the error that made the campaign fail, or `TimeoutError` if the function is still
        running after `timeout`. With `retry`, the function's errors are only logged.
        """
        span = _checks.timeout(timeout)
        self._campaign.conclude(self._end(span), span)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        if raised:
            self._end(math.inf)  # the function's own error has been logged
        else:
            self.stop()

    def _run(self) -> None:
        atexit.register(hook := lambda: self._end(ANSWER_TIME))
        try:
            self._sessions.as_caller(self._steps, lambda: False)
        except BaseException as error:
            self._campaign.fail(error)
        finally:
            atexit.unregister(hook)

    def _end(self, timeout: float) -> bool:
        """Whether there is nothing left to wait for."""
        if not self.is_running:  # as after a fork, where the thread stays with the parent
            return True
        self._campaign.ask_to_stop()
        if self._thread is threading.current_thread():
            return True
        self._thread.join(timeout if timeout < threading.TIMEOUT_MAX else None)
        return not self._thread.is_alive()
