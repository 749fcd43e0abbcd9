"""What stands behind a client, and what becomes of it at exit and in a forked child."""

from __future__ import annotations

import atexit
import os
import weakref
from abc import ABC, abstractmethod

from dlock import _checks
from dlock._checks import Duration
from dlock._protocol.options import Defaults
from dlock._runtime.base import log
from dlock._transport.settings import Deployment


class Sessions(ABC):
    """A client's settings, and its session in this process.

    Handles and background jobs keep it alive, so a `Client` may be dropped while it holds.
    """

    def __init__(self, deployment: Deployment, namespace: str, lease: Duration) -> None:
        self.deployment = deployment
        self.defaults = Defaults(_checks.namespace(namespace), _checks.lease(lease))
        _all.add(self)

    @abstractmethod
    def at_exit(self) -> None: ...

    @abstractmethod
    def after_fork(self) -> None: ...


_all: weakref.WeakSet[Sessions] = weakref.WeakSet()


@atexit.register
def _at_exit() -> None:
    for sessions in list(_all):
        try:
            sessions.at_exit()
        except Exception:
            log.exception("could not release at exit; the leases will run out")


def _after_fork() -> None:
    for sessions in list(_all):
        sessions.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
