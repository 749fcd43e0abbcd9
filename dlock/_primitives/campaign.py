"""Leading in the background, term after term, until told to stop."""

from __future__ import annotations

import inspect
from collections.abc import Awaitable, Callable
from typing import Any

from dlock import _checks
from dlock._errors import UnavailableError
from dlock._primitives import election
from dlock._protocol.options import Options
from dlock._runtime.base import log, result_of
from dlock._session.grant import Grant, add_observer, new_event
from dlock._session.session import Session
from dlock._session.wait import Interrupt

Work = Callable[[Any, Any], Awaitable[object]]  # takes the grant, and the event `stop`


def check_work(fn: Callable[..., object]) -> None:
    """Checks the function at once, since a standby may not get to call it for months."""
    _checks.callback(fn, "fn")
    try:
        inspect.signature(fn, follow_wrapped=False).bind("grant", "stop")
    except TypeError:
        raise TypeError("fn must take two arguments, as in `def lead(grant, stop)`") from None
    except ValueError:  # a built-in that has no signature
        pass


class _Term:
    def __init__(self, grant: Grant) -> None:
        self.grant, self.stop = grant, new_event(grant)
        add_observer(grant, self.stop.set)  # not a callback, which a slow `on_lost` could hold up


class Campaign:
    def __init__(self, options: Options, work: Work | None) -> None:
        self.options, self._work = options, work
        self._stopping = Interrupt()
        self._term: _Term | None = None
        self._error: BaseException | None = None

    @property
    def grant(self) -> Any:
        term = self._term
        return term.grant if term and term.grant.valid else None

    def ask_to_stop(self) -> None:
        self._stopping.set()
        if term := self._term:
            term.stop.set()

    def conclude(self, ended: bool, timeout: float) -> None:
        """Raises what `stop` has to raise after its wait. The work's error is raised only once."""
        if not ended:
            raise TimeoutError(
                f"the campaign for {self.options.name!r} had not ended after {timeout:g} seconds; "
                "it will resign when its work has returned and Redis answers"
            )
        error, self._error = self._error, None
        if error:
            raise error

    def fail(self, error: BaseException) -> None:
        """The error is logged too, since a service may run for months before it calls `stop`."""
        self._error = error
        log.error("the campaign for %r has failed, and ends", self.options.name, exc_info=error)

    async def run(self, session: Session, acquire: election.Acquire) -> None:
        outage = election.Outage()
        while not (self._stopping.is_set() or session.closed):
            try:
                await election.run(session, self.options, acquire, self._serve, self._stopping)
            except UnavailableError as error:  # an outage ends the term, but not the campaign
                if self._stopping.is_set():
                    raise
                await outage.pause_after(session, error)

    async def _serve(self, grant: Grant) -> None:
        term = self._term = _Term(grant)
        if self._stopping.is_set() or not grant.valid:  # either may have come before the term
            return
        if self._work:
            await self._work(grant, term.stop)
        await result_of(term.stop.wait())
