"""The parts of clients and handles that do no I/O, and so are the same in threads and asyncio."""

from __future__ import annotations

import atexit
import os
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Generic, TypeVar

from dlock import _checks
from dlock._checks import Duration
from dlock._core.entry import Entry, Grant
from dlock._core.session import Session
from dlock._core.spec import Spec, key_of
from dlock._core.wait import Interrupt
from dlock._errors import AcquireTimeout
from dlock._net.settings import Endpoint
from dlock._runtime import Caller, escape, log

OnLost = Callable[[Grant], object]


class Scope(ABC):
    """What stands behind a client. Handles and live holds keep it, so a Client may be dropped."""

    def __init__(self, endpoint: Endpoint, namespace: str, lease: Duration) -> None:
        self.endpoint = endpoint
        self.namespace = _checks.namespace(namespace)
        self.lease = _checks.lease(lease)
        _scopes.add(self)

    def new_session(self, runtime: Any) -> Session:
        session = Session(runtime, self.endpoint, self.namespace)
        runtime.scope = self  # a running background job thus keeps it, for exit and fork
        return session

    @abstractmethod
    def view(self) -> tuple[Session, Caller] | None:
        """The session and the calling thread or task, if there are such."""

    @abstractmethod
    def at_exit(self) -> None: ...

    @abstractmethod
    def after_fork(self) -> None: ...

    def spec(
        self,
        name: str,
        kind: str,
        *,
        lease: Duration | None = None,
        fair: bool = True,
        renew: bool = True,
        owner: str | None = None,
        on_lost: OnLost | None = None,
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

ScopeT = TypeVar("ScopeT", bound=Scope)


class Handle(Generic[ScopeT]):
    """Handles are cheap, hold no state of their own, and may be shared."""

    def __init__(self, scope: ScopeT, spec: Spec) -> None:
        self._scope, self._spec = scope, spec

    @property
    def name(self) -> str:
        return self._spec.name

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._spec.name!r}>"


class Holdable(Handle[ScopeT]):
    """The caller's own view of a lock."""

    def _valid_holds(self) -> list[Entry]:
        if not (view := self._scope.view()):
            return []
        session, caller = view
        entries = session.ledger.holds(self._spec, self._spec.owner or caller.id)
        return [entry for entry in entries if entry.is_valid()]

    def owned(self) -> bool:
        """Whether the caller holds it. No I/O."""
        return bool(self._valid_holds())

    @property
    def hold_count(self) -> int:
        """How many releases the caller owes; 0 when it is not held."""
        return sum(entry.holds for entry in self._valid_holds())

    @property
    def grant(self) -> Grant | None:
        """The caller's grant; None when it is not held."""
        entries = self._valid_holds()
        return entries[-1].grant if entries else None

    @property
    def token(self) -> int | None:
        """The fencing token of the caller's grant; None when it is not held."""
        grant = self.grant
        return grant.token if grant else None

    @property
    def fair(self) -> bool:
        return self._spec.fair


def check_interrupt(interrupt: object) -> None:
    if interrupt is not None and not isinstance(interrupt, Interrupt):
        raise TypeError(f"interrupt must be a dlock.Interrupt, not {type(interrupt).__name__}")


def check_span(seconds: Duration | None) -> float | None:
    return None if seconds is None else _checks.lease(seconds, "seconds")


def timed_out(spec: Spec, timeout: float) -> AcquireTimeout:
    return AcquireTimeout(f"it was still busy after {timeout:g} seconds", spec.name)
