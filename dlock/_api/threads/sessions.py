"""What stands behind a threaded client."""

from __future__ import annotations

from typing import Self

from dlock._api.sessions import Sessions
from dlock._runtime.threads import Threads, run
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.wait import GRACE
from dlock._transport import dial


class ThreadSessions(Sessions):
    def start(self) -> Self:
        self._runtime = Threads(self)
        namespace = self.defaults.namespace
        self.current = Session(self._runtime, dial.in_threads, self.deployment, namespace)
        return self

    def caller(self) -> tuple[Session, Owner]:
        return self.current, self.current.owners.of_thread()

    def close(self) -> None:
        run(self.current.close())
        self._runtime.join(GRACE / 2)

    def at_exit(self) -> None:
        run(self.current.close(exiting=True))

    def after_fork(self) -> None:
        closed = self.current.table.closed
        self.current.table.disown("it belongs to the parent process")
        self._runtime.disown()
        self.start().current.table.closed = closed
