"""What stands behind a threaded client."""

from __future__ import annotations

import os
import threading
from typing import Any

from dlock._api.sessions import Sessions
from dlock._runtime.threads import Threads, run
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.wait import GRACE
from dlock._transport import dial

AT_EXIT = "at exit"


class ThreadSessions(Sessions):
    """Its place is the implementation of threads, which gevent and eventlet replace."""

    _exiting: int | None = None  # the thread that runs the exit hooks

    def _new_session(self, place: Any) -> Session:
        runtime = Threads(self._root or self)
        return Session(runtime, dial.in_threads, self.deployment, self.defaults.namespace)

    @property
    def current(self) -> Session:
        session = self._started.get((os.getpid(), threading.get_ident))
        return session if session and not self._exiting else self._find()

    def _find(self) -> Session:
        if self._exiting == threading.get_ident():  # a hook that runs after dlock's
            return self._started.get((os.getpid(), AT_EXIT)) or self._start(AT_EXIT)
        for place, session in self._own():
            if place is threading.get_ident or (place is not AT_EXIT and session.table.by_owner):
                return session  # one from before the patching serves until it holds nothing
        return self._start(threading.get_ident)

    def caller(self) -> tuple[Session, Owner]:
        session = self.current
        return session, session.owners.of_thread()

    def close(self) -> None:
        self.closed = True
        self._end_sessions(exiting=False)

    def at_exit(self) -> None:
        self._exiting = threading.get_ident()
        self._end_sessions(exiting=True)

    def _end_sessions(self, exiting: bool) -> None:
        """Waits for their threads: under gevent, one that ends while Python does can crash it."""
        for _, session in self._own():
            run(session.close(exiting))
            assert isinstance(session.runtime, Threads)
            session.runtime.join(GRACE / 2)
