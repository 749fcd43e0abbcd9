"""What stands behind a client, and what becomes of it at exit and in another process."""

from __future__ import annotations

import atexit
import math
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from dlock import _checks
from dlock._checks import Duration
from dlock._owners.ownership import Registry
from dlock._protocol.options import Defaults
from dlock._protocol.text import new_id
from dlock._runtime.base import log
from dlock._session.session import Session
from dlock._state.entry import Loss
from dlock._transport import memory
from dlock._transport.settings import Deployment


class BaseSessions(ABC):
    """A client's settings, and a session for each process and scheduler in which it is used.

    The scheduler is the event loop, or the implementation of threads.

    A session starts at its first use, so it gets the threads and sockets that gevent has patched in
    by then. Handles and background jobs keep this alive, so a `Client` that holds may be dropped.
    """

    # See `_copy`. An unpickled copy shares the sessions of its `_root`, whose `_user` it then is.
    _root: BaseSessions | None = None
    _user: Callable[[], BaseSessions | None]

    def __init__(
        self,
        deployment: Deployment,
        namespace: str,
        lease: Duration,
        max_hold: Duration | None,
        made_by: int | None = None,
    ) -> None:
        self.deployment = deployment
        limit = math.inf if max_hold is None else _checks.max_hold(max_hold)
        self.defaults = Defaults(_checks.namespace(namespace), _checks.lease(lease), limit)
        self.closed = False
        self._made_by = made_by or os.getpid()
        # By pid and scheduler. The pid is checked because uWSGI forks without Python's hooks.
        self._started: dict[tuple[int, Any], Registry] = {}
        self._id = new_id()
        _all[self._id] = self

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy is another client of the same servers, so it holds nothing of this one's."""
        return _copy, (self._id, type(self), self.deployment, *self.defaults, self._made_by)

    @abstractmethod
    def _new_session(self, scheduler: Any) -> Session: ...

    @abstractmethod
    def at_exit(self) -> None: ...

    def _start(self, scheduler: Any) -> Registry:
        pid = os.getpid()
        if pid != self._made_by and memory.is_fake(self.deployment.endpoint.kind):
            raise RuntimeError(
                "this client's memory:// server is in another process, so its locks would exclude "
                "nobody there; give a real server, such as dlock.embedded.Server, or if no other "
                "process needs them, make the client in this one"
            )
        self._disown(everything=False)
        session = self._new_session(scheduler)
        session.closed = self.closed
        return self._started.setdefault((pid, scheduler), Registry(session))

    def _of_this_process(self) -> list[tuple[Any, Registry]]:
        """Each scheduler, with the registry of its session."""
        started = self._started.copy().items()
        return [
            (scheduler, registry) for (pid, scheduler), registry in started if pid == os.getpid()
        ]

    def _is_spare(self) -> bool:
        """Whether a new copy may take over this root's sessions."""
        return not self._user() and not any(
            one.session.closed or one.session.table.entries or one.by_owner
            for _, one in self._of_this_process()
        )

    def _disown(self, everything: bool) -> None:
        """Lets go of the sessions that came with a fork."""
        for key in self._started.copy():
            if (everything or key[0] != os.getpid()) and (registry := self._started.pop(key, None)):
                registry.session.table.disown(Loss.FORKED)
                registry.session.runtime.disown(forked=True)


_all: weakref.WeakValueDictionary[bytes, BaseSessions] = weakref.WeakValueDictionary()
_copies: weakref.WeakValueDictionary[bytes, BaseSessions] = weakref.WeakValueDictionary()


def _copy(original: bytes, kind: type[BaseSessions], *settings: Any) -> BaseSessions:
    """A pool's worker gets a copy with every job, so each takes over the last one's connections."""
    root = _copies.pop(original, None)
    if root is None or not root._is_spare():
        root = kind(*settings)
    copy = object.__new__(kind)
    vars(copy).update(vars(root), _root=root)
    root._user, _copies[original] = weakref.ref(copy), root
    return copy


def _every() -> list[BaseSessions]:
    return [sessions for ref in _all.valuerefs() if (sessions := ref())]


@atexit.register
def _at_exit() -> None:
    for sessions in _every():
        try:
            sessions.at_exit()
        except Exception:
            log.exception("could not release at exit; the leases will run out")


def _after_fork() -> None:
    """Not needed for exclusion, but a child's copy of a socket hides its parent's death."""
    for sessions in _every():
        sessions._disown(everything=True)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
