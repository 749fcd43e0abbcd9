"""What stands behind a client, and what becomes of it at exit and in a forked child."""

from __future__ import annotations

import atexit
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

from dlock import _checks
from dlock._checks import Duration
from dlock._core.entry import Grant
from dlock._core.session import Session
from dlock._core.spec import Spec, key_of
from dlock._net.settings import Deployment
from dlock._runtime import Caller, escape, log

OnLost = Callable[[Grant], object]


class Scope(ABC):
    """Handles and live holds keep it, so a Client may be dropped."""

    def __init__(self, deployment: Deployment, namespace: str, lease: Duration) -> None:
        self.deployment = deployment
        self.namespace = _checks.namespace(namespace)
        self.lease = _checks.lease(lease)
        _scopes.add(self)

    def new_session(self, runtime: Any) -> Session:
        session = Session(runtime, self.deployment, self.namespace)
        runtime.scope = self  # a running background job thus keeps it, for exit and fork
        return session

    @property
    @abstractmethod
    def session(self) -> Session: ...

    @abstractmethod
    def view(self, anyone: bool = False) -> tuple[Session, Caller] | None:
        """The session and the calling thread or task, if there are such.

        With `anyone` it does not matter who calls, so a callback on the event loop will do.
        """

    @abstractmethod
    def at_exit(self) -> None: ...

    @abstractmethod
    def after_fork(self) -> None: ...

    def spec(
        self,
        name: str,
        kind: str,
        fair: bool = True,
        lease: Duration | None = None,
        renew: bool = True,
        owner: str | None = None,
        on_lost: OnLost | None = None,
        **terms: Any,
    ) -> Spec:
        _checks.callback(on_lost, "on_lost")
        return Spec(
            name=_checks.text(name, "name"),
            key=key_of(self.namespace, name),
            kind=kind,
            lease=self.lease if lease is None else _checks.lease(lease),
            fair=bool(fair),
            renew=bool(renew),
            # "=" keeps users' ids apart from generated ones.
            owner=None if owner is None else b"=" + escape(_checks.text(owner, "owner")).encode(),
            named=owner is not None,
            on_lost=on_lost,
            **terms,
        )


_scopes: weakref.WeakSet[Scope] = weakref.WeakSet()


@atexit.register
def _at_exit() -> None:
    for scope in list(_scopes):
        try:
            scope.at_exit()
        except Exception:
            log.exception("could not release at exit; the leases will run out")


def _after_fork() -> None:
    for scope in list(_scopes):
        scope.after_fork()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
