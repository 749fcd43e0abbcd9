"""The decorator behind `Client.synchronized`."""

from __future__ import annotations

import functools
from collections.abc import Awaitable, Callable

from dlock._api import guard
from dlock._api.tasks.holding import P
from dlock._api.tasks.locks import Lock
from dlock._api.tasks.sessions import TaskSessions
from dlock._errors import AcquireTimeout
from dlock._primitives.synchronized import Synchronized
from dlock._runtime.base import Steps, T


def decorate(
    sessions: TaskSessions, terms: Synchronized, function: Callable[P, Awaitable[T]]
) -> Callable[P, Steps[T | None]]:
    guard.check_async_function(function)
    lock_of = terms.locks_of(function)

    @functools.wraps(function)
    async def synchronized(*args: P.args, **kwargs: P.kwargs) -> T | None:
        grant = None
        try:
            async with Lock(sessions, lock_of(args, kwargs)).hold(terms.timeout) as grant:
                await terms.begin(sessions.current, grant)
                return guard.check_result(function, await function(*args, **kwargs))
        except AcquireTimeout:
            if grant or not terms.skips:  # with a grant, it is about some other lock
                raise
            return None

    return synchronized
