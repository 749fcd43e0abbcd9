"""The decorator behind `Client.synchronized`."""

from __future__ import annotations

import functools
from collections.abc import Callable

from dlock._api import guard
from dlock._api.threads.holding import P
from dlock._api.threads.locks import Lock
from dlock._api.threads.sessions import ThreadSessions
from dlock._errors import AcquireTimeout
from dlock._primitives.synchronized import Synchronized
from dlock._runtime.base import T
from dlock._runtime.threads import run


def decorate(
    sessions: ThreadSessions, terms: Synchronized, function: Callable[P, T]
) -> Callable[P, T | None]:
    guard.check_function(function)
    lock_of = terms.locks_of(function)

    @functools.wraps(function)
    def synchronized(*args: P.args, **kwargs: P.kwargs) -> T | None:
        grant = None
        try:
            with Lock(sessions, lock_of(args, kwargs)).hold(terms.timeout) as grant:
                run(terms.begin(sessions.current, grant))
                return guard.check_result(function, function(*args, **kwargs))
        except AcquireTimeout:
            if grant or not terms.skips:  # with a grant, it is about some other lock
                raise
            return None

    return synchronized
