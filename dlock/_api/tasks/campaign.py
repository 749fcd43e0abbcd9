"""A candidate that runs in a task of its own."""

from __future__ import annotations

import asyncio
import math
from typing import Self

from dlock import _checks
from dlock._api.tasks.grants import Grant
from dlock._api.tasks.sessions import TaskSessions
from dlock._checks import Duration
from dlock._primitives import campaign

_running: set[asyncio.Task[None]] = set()  # an event loop does not keep its tasks alive


class Campaign:
    """A candidacy that goes on in the background until `stop`. `Election.start` makes one."""

    def __init__(self, sessions: TaskSessions, state: campaign.Campaign) -> None:
        sessions.current.table.require_open(state.options)
        self._sessions, self._state = sessions, state
        self._task = asyncio.create_task(self._run(), name="dlock-campaign")
        _running.add(self._task)
        self._task.add_done_callback(_running.discard)

    @property
    def is_leader(self) -> bool:
        """Whether it leads now, by the local clock. No I/O."""
        return self.grant is not None

    @property
    def is_running(self) -> bool:
        """Whether it still leads or stands by. A health check can tell by this that it failed."""
        return not self._task.done()

    @property
    def grant(self) -> Grant | None:
        """The grant of its present term; None while it does not lead."""
        grant: Grant | None = self._state.grant
        return grant

    async def stop(self, timeout: Duration | None = None) -> None:
        """Sets `stop`, waits for the function to return, and only then resigns.

        Raises what the function raised, or `TimeoutError` if it is still running after `timeout`.
        """
        span = _checks.timeout(timeout)
        self._state.conclude(await self._end(span), span)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, raised: object, *_: object) -> None:
        if raised:
            await self._end(math.inf)  # the function's own error has been logged
        else:
            await self.stop()

    def __repr__(self) -> str:
        return f"<Campaign {self._state.options.name!r}{' leading' if self.is_leader else ''}>"

    async def _run(self) -> None:
        try:
            await self._sessions.as_caller(self._state.run)
        except (Exception, asyncio.CancelledError) as error:
            # The function may have passed on another task's cancellation.
            if isinstance(error, asyncio.CancelledError) and self._task.cancelling():
                raise
            self._state.fail(error)

    async def _end(self, timeout: float) -> bool:
        """Whether there is nothing left to wait for."""
        if self._task.done():
            return True
        if self._task.get_loop() is not asyncio.get_running_loop():
            raise RuntimeError("a campaign has to be stopped on the event loop that started it")
        self._state.ask_to_stop()
        if self._task is asyncio.current_task():
            return True
        await asyncio.wait([self._task], timeout=timeout if timeout < math.inf else None)
        return self._task.done()
