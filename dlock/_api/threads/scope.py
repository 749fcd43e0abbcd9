"""What stands behind a threaded client."""

from __future__ import annotations

from typing import Self

from dlock._api.scope import Scope
from dlock._core.session import Session
from dlock._drivers.threads import Threads, run
from dlock._runtime import Caller


class ThreadScope(Scope):
    def start(self) -> Self:
        self.runtime = Threads()
        self._session = self.new_session(self.runtime)
        return self

    @property
    def session(self) -> Session:
        return self._session

    def view(self, anyone: bool = False) -> tuple[Session, Caller]:
        return self._session, self.runtime.caller()

    def at_exit(self) -> None:
        run(self.session.close(exiting=True))

    def after_fork(self) -> None:
        closed = self.session.ledger.closed
        self.session.ledger.disown("it belongs to the parent process")
        self.runtime.disown()
        self.start().session.ledger.closed = closed
