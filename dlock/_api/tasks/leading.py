"""How a leader's function runs in asyncio: a loss cancels it, and a campaign has a task."""

from __future__ import annotations

import asyncio
import math
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import (
    AbstractAsyncContextManager,
    AsyncContextDecorator,
    AsyncExitStack,
    asynccontextmanager,
)
from typing import Any, Self

from dlock import _checks
from dlock._api import guard
from dlock._api.campaign import BaseCampaign
from dlock._api.tasks.base import Sessions
from dlock._api.tasks.grants import Grant
from dlock._api.tasks.locks import Hold
from dlock._checks import Duration
from dlock._primitives import campaign
from dlock._runtime.base import T
from dlock._session.grant import add_callback, remove_callback

Lead = AbstractAsyncContextManager[Grant]

_running: set[asyncio.Task[None]] = set()  # an event loop does not keep its tasks alive


@asynccontextmanager
async def _until_lost(grant: Grant) -> AsyncIterator[None]:
    """Cancels the body when the grant is lost. `asyncio.timeout` tells that from other cancels."""
    active = True

    def cancel(_: Grant) -> None:
        if active and not scope.expired():
            scope.reschedule(0)

    try:
        async with asyncio.timeout(None) as scope:
            add_callback(grant, cancel)
            grant.check()
            yield
    except TimeoutError:
        if scope.expired():
            grant.check()
        raise
    finally:
        active = False
        remove_callback(grant, cancel)


class _Leading(AsyncContextDecorator):
    """A class, since a generator would resign as soon as nothing referred to it."""

    def __init__(self, hold: Hold[Grant]) -> None:
        self._hold = hold

    def _recreate_cm(self) -> _Leading:
        return _Leading(self._hold)

    async def __aenter__(self) -> Grant:
        stack = self._stack = AsyncExitStack()
        grant = await stack.enter_async_context(self._hold)
        try:
            await stack.enter_async_context(_until_lost(grant))
        except BaseException as error:
            await stack.__aexit__(type(error), error, error.__traceback__)
            raise
        return grant

    async def __aexit__(self, *exc_info: Any) -> bool | None:
        return await self._stack.__aexit__(*exc_info)


def lead(hold: Hold[Grant]) -> Lead:
    return _Leading(hold)


def as_term(fn: Callable[[Grant], Awaitable[T]]) -> Callable[[Any], Awaitable[T]]:
    """`Election.run`'s function, as the core calls it."""

    async def term(grant: Grant) -> T:
        async with _until_lost(grant):
            return guard.check_result(fn, await fn(grant))

    return term


def as_work(fn: Callable[[Grant, asyncio.Event], Awaitable[object]]) -> campaign.Work:
    """`Election.start`'s function, as the core calls it."""

    async def work(grant: Grant, stop: asyncio.Event) -> None:
        guard.check_result(fn, await fn(grant, stop))

    return work


class Campaign(BaseCampaign[Grant]):
    """A candidacy that goes on in the background until `stop`. `Election.start` makes one."""

    def __init__(self, sessions: Sessions, candidacy: campaign.Campaign) -> None:
        sessions.current.require_open(candidacy.options)
        self._sessions, self._campaign = sessions, candidacy
        self._task = asyncio.create_task(self._run(), name="dlock-campaign")
        _running.add(self._task)
        self._task.add_done_callback(_running.discard)

    @property
    def is_running(self) -> bool:
        """Whether it still leads or stands by. A health check can tell by this that it failed."""
        return not self._task.done()

    async def stop(self, timeout: Duration | None = None) -> None:
        """Sets `stop`, waits for the function to return, and only then resigns.

        Raises the error that made the campaign fail, or `TimeoutError` if the function is still
        running after `timeout`. With `retry`, the function's errors are only logged.
        """
        span = _checks.timeout(timeout)
        self._campaign.conclude(await self._end(span), span)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, raised: object, *_: object) -> None:
        if raised:
            await self._end(math.inf)  # the function's own error has been logged
        else:
            await self.stop()

    async def _run(self) -> None:
        task = asyncio.current_task()  # an eager task factory runs this before `_task` is set
        assert task
        try:
            await self._sessions.as_caller(self._steps, task.cancelling)
        except (Exception, asyncio.CancelledError) as error:
            # The function may have passed on another task's cancellation.
            if isinstance(error, asyncio.CancelledError) and task.cancelling():
                raise
            self._campaign.fail(error)

    async def _end(self, timeout: float) -> bool:
        """Whether there is nothing left to wait for."""
        if self._task.done():
            return True
        if self._task.get_loop() is not asyncio.get_running_loop():
            raise RuntimeError("a campaign has to be stopped on the event loop that started it")
        self._campaign.ask_to_stop()
        if self._task is asyncio.current_task():
            return True
        await asyncio.wait([self._task], timeout=timeout if timeout < math.inf else None)
        return self._task.done()
