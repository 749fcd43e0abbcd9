"""The parts of handles that do no I/O themselves, and so are the same in threads and asyncio."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Coroutine
from typing import Any, Generic, Protocol, Self, TypeVar

from dlock import _checks
from dlock._api.scope import Scope
from dlock._checks import Duration
from dlock._core import condition, gates, multilock, survey
from dlock._core.acquire import acquire
from dlock._core.entry import Entry, Grant
from dlock._core.multilock import MultiGrant, MultiRelease
from dlock._core.release import Release, extend, send_notices
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._core.wait import Interrupt, Wait
from dlock._errors import AcquireTimeout, NotOwnerError
from dlock._runtime import Caller, escape, outcome

T = TypeVar("T")
GrantT = TypeVar("GrantT")
ScopeT = TypeVar("ScopeT", bound=Scope)
Steps = Coroutine[Any, Any, T]


def check_wait(interrupt: object, on_queued: object = None) -> None:
    _checks.callback(on_queued, "on_queued")
    if interrupt is not None and not isinstance(interrupt, Interrupt):
        raise TypeError(f"interrupt must be a dlock.Interrupt, not {type(interrupt).__name__}")


def check_span(seconds: Duration | None) -> float | None:
    return None if seconds is None else _checks.lease(seconds, "seconds")


def new_wait(session: Session, spec: Spec, timeout: float, interrupt: Interrupt | None) -> Wait:
    check_wait(interrupt)
    return Wait(session.runtime, spec.name, timeout, interrupt)


class Releasing(Protocol):
    @property
    def refusal(self) -> NotOwnerError | None: ...
    def begin(self) -> Self: ...
    async def send(self) -> None: ...


class Handle(Generic[ScopeT]):
    """Handles are cheap, and may be shared between threads or tasks."""

    def __init__(self, scope: ScopeT, spec: Spec) -> None:
        self._scope, self._spec = scope, spec

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self._spec.name!r}>"


class Named(Handle[ScopeT]):
    @property
    def name(self) -> str:
        return self._spec.name


class Holdable(Handle[ScopeT], Generic[ScopeT, GrantT], ABC):
    """What can be acquired and released. `count` is the number of permits, or else 1."""

    @abstractmethod
    def _take(
        self, session: Session, caller: Caller, wait: Wait, count: int
    ) -> Steps[GrantT | None]: ...

    @abstractmethod
    def _give(
        self, session: Session, caller: Caller, count: int, grant: Grant | None
    ) -> Releasing: ...

    @abstractmethod
    def _extend(self, session: Session, caller: Caller, span: float | None) -> Steps[None]: ...

    @abstractmethod
    def _locked(self, session: Session) -> Steps[bool]: ...

    @abstractmethod
    def _queue_length(self, session: Session) -> Steps[int]: ...

    @property
    @abstractmethod
    def hold_count(self) -> int:
        """How many holds or permits the caller has; 0 when it has none, or lost them."""

    def owned(self) -> bool:
        """Whether the caller holds it. No I/O."""
        return self.hold_count > 0

    @property
    def fair(self) -> bool:
        return self._spec.fair

    def _timed_out(self, timeout: float) -> AcquireTimeout:
        return AcquireTimeout(f"it was still busy after {timeout:g} seconds", self._spec.name)


class Single(Named[ScopeT], Holdable[ScopeT, Grant]):
    """A lock on one name."""

    def _take(
        self, session: Session, caller: Caller, wait: Wait, count: int
    ) -> Steps[Grant | None]:
        return acquire(session, self._spec, caller, wait, count)

    def _give(self, session: Session, caller: Caller, count: int, grant: Grant | None) -> Release:
        return Release(session, self._spec, caller, count, grant)

    def _extend(self, session: Session, caller: Caller, span: float | None) -> Steps[None]:
        return extend(session, self._spec, caller, span)

    async def _locked(self, session: Session) -> bool:
        return (await survey.status(session, self._spec))[2 if self._spec.reads else 1] > 0

    async def _queue_length(self, session: Session) -> int:
        return (await survey.status(session, self._spec))[0]

    def _valid_holds(self) -> list[Entry]:
        """The caller's own come last."""
        if not (view := self._scope.view(anyone=bool(self._spec.owner))):
            return []
        session, caller = view
        entries = session.ledger.holds(self._spec, self._spec.owner or caller.id)
        return sorted(filter(Entry.is_valid, entries), key=lambda entry: entry.caller is caller)

    @property
    def hold_count(self) -> int:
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


class Permits(Single[ScopeT]):
    @property
    def permits(self) -> int:
        return self._spec.limit

    def _check_permits(self, permits: int) -> int:
        return _checks.integer(permits, "permits", most=self._spec.limit)

    def _check_release(self, permits: int, grant: Grant | None) -> int:
        if grant is not None and not isinstance(grant, Grant):
            raise TypeError(f"grant must be a dlock.Grant, not {type(grant).__name__}")
        return _checks.integer(permits, "permits")

    async def _available(self, session: Session) -> int:
        return max(self._spec.limit - (await survey.status(session, self._spec))[1], 0)

    async def _locked(self, session: Session) -> bool:
        return not await self._available(session)


class Several(Holdable[ScopeT, MultiGrant]):
    def __init__(self, scope: ScopeT, specs: list[Spec], on_lost: multilock.OnLost | None) -> None:
        super().__init__(scope, specs[0])
        self._specs, self._on_lost = specs, on_lost

    def _take(
        self, session: Session, caller: Caller, wait: Wait, count: int
    ) -> Steps[MultiGrant | None]:
        return multilock.acquire(session, self._specs, caller, wait, self._on_lost)

    def _give(self, session: Session, caller: Caller, count: int, grant: Grant | None) -> Releasing:
        return MultiRelease(session, self._specs, caller)

    def _extend(self, session: Session, caller: Caller, span: float | None) -> Steps[None]:
        return multilock.extend(session, self._specs, caller, span)

    async def _locked(self, session: Session) -> bool:
        for spec in self._specs:
            if any((await survey.status(session, spec))[1:]):
                return True
        return False

    async def _queue_length(self, session: Session) -> int:
        return sum([(await survey.status(session, spec))[0] for spec in self._specs])

    @property
    def names(self) -> tuple[str, ...]:
        """The names, in the order in which they are taken."""
        return tuple(spec.name for spec in self._specs)

    @property
    def grant(self) -> MultiGrant | None:
        """The caller's grant; None when it is not held."""
        view = self._scope.view()
        grant = multilock.current(view[0], self._specs, view[1]) if view else None
        return grant if grant and grant.valid else None

    @property
    def tokens(self) -> dict[str, int] | None:
        """The fencing token of each name; None when it is not held."""
        grant = self.grant
        return grant.tokens if grant else None

    @property
    def hold_count(self) -> int:
        grant = self.grant
        return grant._depth if grant else 0

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.names!r}>"


class Waiting(Handle[ScopeT]):
    """A condition."""

    def __init__(self, lock: Handle[ScopeT], name: str) -> None:
        super().__init__(lock._scope, lock._spec)
        self.name = _checks.text(name, "name")
        self._list = survey.CONDITION + escape(name)

    def _wait(
        self,
        session: Session,
        caller: Caller,
        timeout: Duration | None,
        interrupt: Interrupt | None,
    ) -> Steps[bool]:
        sleep = new_wait(session, self._spec, _checks.patience(timeout), interrupt)
        return condition.wait(session, self._spec, caller, self._list, sleep)

    async def _wait_for(
        self,
        session: Session,
        caller: Caller,
        predicate: Callable[[], Any],
        timeout: Duration | None,
        interrupt: Interrupt | None,
    ) -> Any:
        sleep = new_wait(session, self._spec, _checks.patience(timeout), interrupt)
        while not (result := await outcome(predicate())) and not sleep.is_over():
            await condition.wait(session, self._spec, caller, self._list, sleep)
        return result

    def _notify(self, session: Session, caller: Caller, n: int) -> Steps[None]:
        count = _checks.integer(n, "n", 0)
        return send_notices(
            session, condition.notify(session, self._spec, caller, self._list, count)
        )

    async def _queue_length(self, session: Session) -> int:
        return (await survey.status(session, self._spec, list=self._list))[0]

    def __repr__(self) -> str:
        return f"<Condition {self.name!r} of {self._spec.name!r}>"


class Countdown(Named[ScopeT]):
    def _wait(
        self,
        session: Session,
        caller: Caller,
        timeout: Duration | None,
        interrupt: Interrupt | None,
    ) -> Steps[bool]:
        wait = new_wait(session, self._spec, _checks.patience(timeout), interrupt)
        return gates.wait_for_latch(session, self._spec, caller, wait)

    async def _count(self, session: Session) -> int:
        return (await survey.status(session, self._spec))[1]


class Parties(Named[ScopeT]):
    def __init__(self, scope: ScopeT, spec: Spec, action: Any, timeout: float) -> None:
        super().__init__(scope, spec)
        self._action, self._timeout = action, timeout

    @property
    def parties(self) -> int:
        return self._spec.limit

    def _wait(
        self,
        session: Session,
        caller: Caller,
        timeout: Duration | None,
        interrupt: Interrupt | None,
    ) -> Steps[int]:
        span = self._timeout if timeout is None else _checks.patience(timeout)
        wait = new_wait(session, self._spec, span, interrupt)
        return gates.arrive(session, self._spec, caller, wait, self._action)

    async def _n_waiting(self, session: Session) -> int:
        waiting, broken = await survey.status(session, self._spec)
        return 0 if broken else waiting

    async def _broken(self, session: Session) -> bool:
        return bool((await survey.status(session, self._spec))[1])
