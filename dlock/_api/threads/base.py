"""How a thread's call finds its session and runs the core, and how it ends a `with` block."""

from __future__ import annotations

import contextlib
import os
import sys
import threading
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, Generic, TypeVar, TypeVarTuple

from dlock._api.sessions import BaseSessions
from dlock._errors import DlockError, NotOwnerError
from dlock._owners.blocks import Block, Blocks, ExitForEachBlock
from dlock._owners.owned import Owned, Releasing
from dlock._owners.ownership import Caller, Registry
from dlock._runtime.base import Steps, T, log
from dlock._runtime.threads import Threads, run
from dlock._session.grant import Grant
from dlock._session.session import Session
from dlock._session.wait import ANSWER_TIME
from dlock._transport import dial

__all__ = ["Holdable", "Sessions", "run"]

Ts = TypeVarTuple("Ts")
GrantT = TypeVar("GrantT")

AT_EXIT = "at exit"


class Sessions(BaseSessions):
    """There is a session for each implementation of threads, which gevent and eventlet replace.

    `threading.get_ident` stands for the implementation. Exit hooks that run after dlock's own get
    one more session, since the others are closed by then.
    """

    _exiting: int | None = None  # the thread that runs the exit hooks

    def _new_session(self, scheduler: Any) -> Session:
        runtime = Threads(self._root or self)
        return Session(runtime, dial.in_threads, self.deployment, self.defaults.namespace)

    def _find(self) -> Registry:
        if self._exiting == threading.get_ident():
            return self._started.get((os.getpid(), AT_EXIT)) or self._start(AT_EXIT)
        for scheduler, registry in self._of_this_process():
            # A session from before the patching serves until it holds nothing.
            if scheduler is threading.get_ident or (scheduler is not AT_EXIT and registry.by_owner):
                return registry
        return self._start(threading.get_ident)

    def caller(self, anyone: bool = False) -> Caller:
        """`anyone` matters only in asyncio, where a call can come from outside any task."""
        registry = self._started.get((os.getpid(), threading.get_ident))
        return (registry if registry and not self._exiting else self._find()).current_thread()

    @property
    def current(self) -> Session:
        return self.caller().session

    def as_caller(
        self, steps: Callable[[Caller, *Ts], Steps[T]], *args: *Ts, anyone: bool = False
    ) -> T:
        return run(steps(self.caller(), *args))

    start_as_caller = as_caller

    def close(self) -> None:
        self.closed = True
        self._end_sessions(exiting=False)

    def at_exit(self) -> None:
        self._exiting = threading.get_ident()
        self._end_sessions(exiting=True)

    def _end_sessions(self, exiting: bool) -> None:
        """Waits for their threads: under gevent, one that ends while Python does can crash it."""
        for _, registry in self._of_this_process():
            session = registry.session
            run(session.close(exiting))
            assert isinstance(session.runtime, Threads)
            session.runtime.join(ANSWER_TIME / 2)


def _leave_to_renewer(release: Releasing) -> None:
    """For a release that Ctrl-C has cut short, at any point."""
    with contextlib.suppress(NotOwnerError):
        release.begin().leave_to_renewer()


def _exit(looked_up: Block, self: Holdable[Any], raised: object, *_: object) -> None:
    release = None
    try:  # with no call before it, since Ctrl-C can strike at any call
        release = self._release_at_exit(looked_up, raised)
        run(release.begin().send())
    except DlockError as failure:
        if not raised:
            raise
        log.debug("not raised over the body's own error: %s", failure)
    except BaseException:
        _leave_to_renewer(release or self._release_at_exit(looked_up, raised))
        raise


class Holdable(Blocks, Generic[GrantT]):
    """What `with` can hold."""

    def __init__(self, sessions: Sessions, owned: Owned) -> None:
        self._sessions, self._owned, self._options = sessions, owned, owned.options

    def __enter__(self) -> GrantT:
        block = self._open_block(sys._getframe().f_back)
        grant: GrantT = run(self._enter(self._sessions.caller(), block))
        return grant

    if TYPE_CHECKING:

        def __exit__(self, raised: object, *_: object) -> None: ...

    else:
        __exit__ = ExitForEachBlock(_exit)

    def _release_at_exit(self, looked_up: Block, raised: object) -> Releasing:
        if block := self._block_to_end(looked_up, self._sessions.caller):
            return self._release_of(block, raised)
        return self._owned.release(self._sessions.caller(), self._count, None)

    def _release(self, count: int, grant: Grant | None = None) -> None:
        release = None
        try:  # as in `_exit`
            release = self._owned.release(self._sessions.caller(), count, grant)
            run(release.begin().send())
        except DlockError:
            raise
        except BaseException:
            _leave_to_renewer(release or self._owned.release(self._sessions.caller(), count, grant))
            raise
