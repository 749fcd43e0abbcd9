"""Acquiring and releasing, for every kind of lock."""

from __future__ import annotations

import functools
import math
import os
import weakref
from collections.abc import Callable
from typing import Any, Generic, ParamSpec, TypeVar

from dlock import _checks
from dlock._api import guard
from dlock._api.blocks import OpenBlock, OpenBlocks, calling_frame
from dlock._api.threads.sessions import ThreadSessions
from dlock._checks import Duration
from dlock._errors import DlockError
from dlock._primitives.holdable import Holdable, Releasing
from dlock._runtime.base import T, log
from dlock._runtime.threads import run
from dlock._session.grant import Grant
from dlock._session.owners import Owner
from dlock._session.wait import Interrupt, OnQueued, Wait

P = ParamSpec("P")
GrantT = TypeVar("GrantT")


class Block(Generic[GrantT]):
    """What `with` can hold."""

    _timeout, _count = math.inf, 1
    _interrupt: Interrupt | None = None

    def __init__(self, sessions: ThreadSessions, primitive: Holdable) -> None:
        self._sessions, self._primitive, self._options = sessions, primitive, primitive.options
        self._blocks = OpenBlocks()

    def __enter__(self) -> GrantT:
        block, (session, caller) = OpenBlock(calling_frame()), self._sessions.caller()
        try:
            self._blocks.open(block, session, caller)
            wait = Wait(session.runtime, self._options.name, self._timeout, self._interrupt)
            wait.block = weakref.ref(block)
            grant: GrantT | None = run(self._primitive.acquire(session, caller, wait, self._count))
            if grant is None:
                raise self._primitive.timed_out(self._timeout)
        except BaseException:
            self._blocks.close(block)
            raise
        block.grant = grant
        return grant

    # Every release runs here, with no call before the `try`: Ctrl-C can strike at any call.
    def _exit(self, raised: object, *_: object, count: int = 0, grant: Grant | None = None) -> None:
        """With a `count` it is a bare release, and not the end of a block."""
        block = release = None
        try:
            block = None if count else self._blocks.find(calling_frame(), self._ask)
            release = self._release(block, count, grant, raised)
            run(release.begin().send())
        except DlockError as failure:
            if not raised:
                raise
            log.debug("not raised over the body's own error: %s", failure)
        except BaseException:
            if not (release or block or count):
                block = self._blocks.find(calling_frame(), self._ask)
            (release or self._release(block, count, grant, raised)).begin().cut_short()
            raise

    __exit__ = _exit

    def _release(
        self, block: OpenBlock | None, count: int, grant: Grant | None, raised: object
    ) -> Releasing:
        if block:
            self._blocks.close(block)
        if block and block.session.table.pid == os.getpid():
            return self._primitive.end_block(
                block.session, block.caller, self._count, block.grant, raised
            )
        return self._primitive.release(*self._sessions.caller(), count or self._count, grant)

    def _ask(self) -> tuple[Owner, Any]:
        session, caller = self._sessions.caller()
        return caller, self._primitive.grant(session, caller)


class BaseLock(Block[GrantT]):
    """A handle is cheap, and threads may share one."""

    def acquire(
        self,
        blocking: bool = True,
        timeout: Duration | None = None,
        *,
        interrupt: Interrupt | None = None,
        on_queued: OnQueued | None = None,
    ) -> bool:
        """Takes one hold. False only ever means that the lock was busy.

        Setting `interrupt` ends the wait. If it has to wait, it calls `on_queued(place)` once.
        """
        span = _checks.timeout(timeout, blocking)
        return self._acquire(span, 1, interrupt, on_queued)

    def release(self) -> None:
        """Gives back one hold. The last frees the lock. Raises `LockLostError` if it was lost."""
        self._exit(None, count=1)

    def hold(self, timeout: Duration | None = None) -> Hold[GrantT]:
        """A context manager and decorator that raises `AcquireTimeout` if the lock stays busy."""
        return Hold(self, _checks.timeout(timeout), 1)

    def extend(self, seconds: Duration | None = None) -> None:
        """Renews now, so that the hold lasts for at least `seconds`, or one lease."""
        run(self._primitive.extend(*self._sessions.caller(), _checks.extension(seconds)))

    def owned(self) -> bool:
        """Whether the caller holds it. No I/O."""
        return self.hold_count > 0

    @property
    def hold_count(self) -> int:
        """How many holds or permits the caller has; 0 when it has none, or lost them."""
        return self._primitive.hold_count(*self._sessions.caller())

    @property
    def grant(self) -> GrantT | None:
        """The caller's grant; None when it is not held."""
        grant: GrantT | None = self._ask()[1]
        return grant

    @property
    def fair(self) -> bool:
        """Whether it waits in the order of arrival, and never barges."""
        return self._options.fair

    def locked(self) -> bool:
        """Whether it is taken, as Redis sees it."""
        return run(self._primitive.locked(self._sessions.current))

    def queue_length(self) -> int:
        """How many wait for it, in all processes."""
        return run(self._primitive.queue_length(self._sessions.current))

    def _acquire(
        self, timeout: float, count: int, interrupt: Interrupt | None, on_queued: OnQueued | None
    ) -> bool:
        session, caller = self._sessions.caller()
        wait = Wait(session.runtime, self._options.name, timeout, interrupt, on_queued)
        return run(self._primitive.acquire(session, caller, wait, count)) is not None


class Hold(Block[GrantT]):
    """What `hold()` returns. It may be entered many times, and by many threads."""

    def __init__(self, lock: BaseLock[GrantT], timeout: float, count: int) -> None:
        super().__init__(lock._sessions, lock._primitive)
        self._timeout, self._count = timeout, count

    def __call__(self, function: Callable[P, T]) -> Callable[P, T]:
        """Makes a function hold the lock whenever it runs."""
        guard.check_function(function)

        @functools.wraps(function)
        def guarded(*args: P.args, **kwargs: P.kwargs) -> T:
            with self:
                return guard.check_result(function, function(*args, **kwargs))

        return guarded
