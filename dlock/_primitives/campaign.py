"""Leading in the background, term after term, until told to stop."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
from collections.abc import Awaitable, Callable
from typing import Any, Literal

from dlock import _checks
from dlock._errors import Interrupted, LockLostError, UnavailableError
from dlock._primitives import election
from dlock._protocol.options import Options
from dlock._runtime.base import log, result_of
from dlock._session.grant import Grant, add_observer, new_event
from dlock._session.session import Session
from dlock._session.wait import Interrupt, Wait
from dlock._transport.errors import is_denial

Work = Callable[[Any, Any], Awaitable[object]]  # takes the grant, and the event `stop`
State = Literal["leading", "following", "disconnected", "failed", "stopped"]

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0  # seconds before queueing again after an error


def check_work(fn: Callable[..., object]) -> None:
    """Checks the function at once, since a standby may not get to call it for months."""
    _checks.callback(fn, "fn")
    try:
        inspect.signature(fn, follow_wrapped=False).bind("grant", "stop")
    except TypeError:
        raise TypeError("fn must take two arguments, as in `def lead(grant, stop)`") from None
    except ValueError:  # a built-in that has no signature
        pass


def _is_loss_or_outage(error: BaseException) -> bool:
    """These errors are about the election's lock or another one, and end only the term."""
    if isinstance(error, BaseExceptionGroup):
        return all(map(_is_loss_or_outage, error.exceptions))
    return isinstance(error, LockLostError | UnavailableError) and not is_denial(error.__cause__)


def _is_loss_of(name: str, error: BaseException) -> bool:
    if isinstance(error, BaseExceptionGroup):
        return all(_is_loss_of(name, each) for each in error.exceptions)
    return isinstance(error, LockLostError) and error.name == name


class _Term:
    def __init__(self, grant: Grant) -> None:
        self.is_working = False
        self.grant, self.stop = grant, new_event(grant)
        add_observer(grant, self.stop.set)  # not a callback, which a slow `on_lost` could hold up


class Campaign:
    def __init__(self, options: Options, work: Work | None, retry: bool) -> None:
        self.options, self._work, self._retry = options, work, retry
        self.error: BaseException | None = None  # the last one
        self._stopping = Interrupt()
        self._term: _Term | None = None
        self._has_failed = False
        self._unraised: BaseException | None = None  # the error that `stop` has yet to raise
        self._session: Session | None = None

    @property
    def grant(self) -> Any:
        term = self._term
        return term.grant if term and term.grant.valid else None

    @property
    def is_stuck(self) -> bool:
        term = self._term
        return term is not None and not term.grant.valid and term.is_working

    def state(self, is_running: bool) -> State:
        session = self._session
        if self._has_failed:
            return "failed"
        if not is_running or (session and session.closed):
            return "stopped"
        if self.grant:
            return "leading"
        return "disconnected" if session and session.is_cut_off(self.options) else "following"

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
        error, self._unraised = self._unraised, None
        if error:
            raise error

    def fail(self, error: BaseException) -> None:
        """The error is logged too, since a service may run for months before it calls `stop`."""
        self.error = self._unraised = error
        self._has_failed = True
        log.error("the campaign for %r has failed, and ends", self.options.name, exc_info=error)

    async def run(
        self, session: Session, acquire: election.Acquire, is_cancelled: Callable[[], object]
    ) -> None:
        """`is_cancelled` says whether the campaign's own task has been asked to end."""
        self._session, pause = session, FIRST_PAUSE
        while grant := await election.win(session, self.options, acquire, self._stopping):
            began = session.now()
            try:
                error = await self._serve(grant, is_cancelled)
            finally:
                await election.resign(grant)
            # An error that ends a long term is new trouble, and not the last error over again.
            if not error or session.now() > began + LONGEST_PAUSE:
                pause = FIRST_PAUSE
            if error and not self._stopping.is_set():
                message = "the leader of %r has raised an error, and queues again in %g s"
                log.error(message, self.options.name, pause, exc_info=error)
                await self._sleep(session, pause)
                pause = min(2 * pause, LONGEST_PAUSE)
            elif error:
                log.error("the leader of %r has raised an error", self.options.name, exc_info=error)

    async def _serve(
        self, grant: Grant, is_cancelled: Callable[[], object]
    ) -> BaseException | None:
        """Serves one term. Returns the work's error, if that is to end only the term."""
        term = self._term = _Term(grant)
        if self._stopping.is_set() or not grant.valid:  # either may have come before the term
            return None
        try:
            if self._work:
                term.is_working = True
                await self._work(grant, term.stop)
        except (Exception, asyncio.CancelledError) as error:
            # A CancelledError is an error like any other if the work has only awaited some other
            # task that was cancelled.
            if is_cancelled() or not (self._retry or _is_loss_or_outage(error)):
                raise
            if not grant.valid and _is_loss_of(grant.name, error):
                return None  # the work has only noticed the end of its term
            if self._stopping.is_set() and grant.valid and not self._retry:
                raise  # no later term will do the work again, so `stop` has to report the error
            self.error = error
            return error
        finally:
            term.is_working = False
        await result_of(term.stop.wait())
        return None

    async def _sleep(self, session: Session, seconds: float) -> None:
        """A little at a time, since closing the client wakes nobody here."""
        wait = Wait(session.runtime, self.options.name, seconds, self._stopping)
        with contextlib.suppress(Interrupted):
            while not (wait.is_over() or session.closed):
                await wait.park(min(wait.deadline, session.now() + election.PAUSE))
