"""A candidate that runs on a thread of its own."""

from __future__ import annotations

import atexit
import math
import os
import threading
from typing import Self

from dlock import _checks
from dlock._api.threads.sessions import ThreadSessions
from dlock._checks import Duration
from dlock._primitives import campaign
from dlock._runtime.threads import run
from dlock._session.grant import Grant
from dlock._session.wait import GRACE


class Campaign:
    """A candidacy that goes on in the background until `stop`. `Election.start` makes one."""

    def __init__(self, sessions: ThreadSessions, state: campaign.Campaign) -> None:
        sessions.current.table.require_open(state.options)
        self._sessions, self._state, self._pid = sessions, state, os.getpid()
        self._thread = threading.Thread(target=self._run, name="dlock-campaign", daemon=True)
        self._thread.start()

    @property
    def is_leader(self) -> bool:
        """Whether it leads now, by the local clock. No I/O."""
        return self.grant is not None

    @property
    def is_running(self) -> bool:
        """Whether it still leads or stands by. A health check can tell by this that it failed."""
        return self._pid == os.getpid() and self._thread.is_alive()

    @property
    def grant(self) -> Grant | None:
        """The grant of its present term; None while it does not lead."""
        grant: Grant | None = self._state.grant
        return grant

    def stop(self, timeout: Duration | None = None) -> None:
        """Sets `stop`, waits for the function to return, and only then resigns.

        Raises what the function raised, or `TimeoutError` if it is still running after `timeout`.
        """
        span = _checks.timeout(timeout)
        self._state.conclude(self._end(span), span)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, raised: object, *_: object) -> None:
        if raised:
            self._end(math.inf)  # the function's own error has been logged
        else:
            self.stop()

    def __repr__(self) -> str:
        return f"<Campaign {self._state.options.name!r}{' leading' if self.is_leader else ''}>"

    def _run(self) -> None:
        atexit.register(hook := lambda: self._end(GRACE))
        try:
            run(self._state.run(*self._sessions.caller()))
        except BaseException as error:
            self._state.fail(error)
        finally:
            atexit.unregister(hook)

    def _end(self, timeout: float) -> bool:
        """Whether there is nothing left to wait for."""
        if not self.is_running:  # as after a fork, where the thread stays with the parent
            return True
        self._state.ask_to_stop()
        if self._thread is threading.current_thread():
            return True
        self._thread.join(timeout if timeout < threading.TIMEOUT_MAX else None)
        return not self._thread.is_alive()
