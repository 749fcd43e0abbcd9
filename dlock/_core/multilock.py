"""Several locks as one. All take them in the same order, so multilocks cannot deadlock."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from typing import Any, Self

from dlock._core import release
from dlock._core.acquire import acquire as acquire_one
from dlock._core.entry import Grant
from dlock._core.release import Release, not_held, owned
from dlock._core.session import Session
from dlock._core.spec import Spec
from dlock._core.wait import Wait
from dlock._errors import DlockError, LockLostError, UnavailableError
from dlock._runtime import Caller, Event, Runtime

OnLost = Callable[[Any], object]


class MultiGrant:
    """One stay in a multilock. It is lost as soon as any of its locks is."""

    def __init__(self, runtime: Runtime, grants: list[Grant]) -> None:
        self._runtime, self._grants = runtime, grants
        self._lost = runtime.event()
        self._callbacks: dict[OnLost, None] = {}
        self._depth = 0

    @property
    def tokens(self) -> dict[str, int]:
        """The fencing token of each name."""
        return {grant.name: grant.token for grant in self._grants}

    @property
    def valid(self) -> bool:
        return self._depth > 0 and all(grant.valid for grant in self._grants)

    @property
    def remaining(self) -> float:
        return min(grant.remaining for grant in self._grants) if self._depth else 0.0

    @property
    def lost(self) -> Event:
        return self._lost

    def check(self) -> None:
        """Raises `LockLostError` unless every lock is still held."""
        for grant in self._grants:
            grant.check()
        if not self._depth:
            raise LockLostError("the multilock was released", self._grants[0].name)

    def _tell_loss(self) -> None:
        if not self._lost.is_set():
            self._lost.set()
            for callback in self._callbacks:
                self._runtime.call_back(callback, self)

    def __repr__(self) -> str:
        return f"<MultiGrant {self.tokens} {'valid' if self.valid else 'ended'}>"


def _names(specs: Sequence[Spec]) -> tuple[str, ...]:
    return tuple(spec.name for spec in specs)


def current(session: Session, specs: Sequence[Spec], caller: Caller) -> MultiGrant | None:
    """The grant that the caller has yet to release, lost or not."""
    for spec in specs:
        for entry in owned(session, spec, caller):
            groups = entry.grant._groups if entry.grant else None
            if groups and (group := groups.get(_names(specs))):
                assert isinstance(group, MultiGrant)
                return group
    return None


async def acquire(
    session: Session, specs: Sequence[Spec], caller: Caller, wait: Wait, on_lost: OnLost | None
) -> MultiGrant | None:
    while True:
        grants: list[Grant] = []
        try:
            for spec in specs:
                if not (grant := await acquire_one(session, spec, caller, wait)):
                    break
                grants.append(grant)
            with session.ledger.mutex:
                if len(grants) == len(specs) and all(grant.valid for grant in grants):
                    return _join(session, specs, grants, on_lost)
        except BaseException as error:
            undo = MultiRelease(session, specs[: len(grants)], caller, whole=False).begin()
            if not isinstance(error, UnavailableError | GeneratorExit):
                with contextlib.suppress(DlockError):
                    await undo.send()
            raise
        # Busy, or one was lost during the wait for another.
        with contextlib.suppress(LockLostError):
            await MultiRelease(session, specs[: len(grants)], caller, whole=False).begin().send()
        if wait.is_over():
            return None


def _join(
    session: Session, specs: Sequence[Spec], grants: list[Grant], on_lost: OnLost | None
) -> MultiGrant:
    names = _names(specs)
    group = (grants[0]._groups or {}).get(names)
    if not isinstance(group, MultiGrant) or group._grants != grants:
        group = MultiGrant(session.runtime, grants)
        for grant in grants:
            grant._groups = (grant._groups or {}) | {names: group}
    if on_lost:
        group._callbacks[on_lost] = None
    group._depth += 1
    return group


class MultiRelease:
    """Like `Release`. Every lock is released, even if some fail; the first failure is raised."""

    def __init__(
        self, session: Session, specs: Sequence[Spec], caller: Caller, whole: bool = True
    ) -> None:
        self._session, self._specs = session, specs
        self._group = current(session, specs, caller) if whole else None
        self.refusal = (
            not_held(specs[0]) if whole and not self._group and not specs[0].named else None
        )
        self._parts = [] if self.refusal else [Release(session, s, caller) for s in reversed(specs)]

    def begin(self) -> Self:
        with self._session.ledger.mutex:
            for part in self._parts:
                part.begin()
            group, self._group = self._group, None
            if group:
                group._depth -= 1
                # It stays attached to the locks that go now: Redis may yet say that one was lost.
                for grant in group._grants:
                    if not group._depth and grant._groups and grant._entry.is_owed():
                        grant._groups.pop(_names(self._specs), None)
        return self

    async def send(self) -> None:
        failure: DlockError | None = self.refusal
        for part in self._parts:
            try:
                await part.send()
            except UnavailableError:
                raise  # the keeper will see to the rest, without the caller waiting for each
            except DlockError as error:
                failure = failure or error
        if failure:
            raise failure


async def extend(
    session: Session, specs: Sequence[Spec], caller: Caller, span: float | None
) -> None:
    for spec in specs:
        await release.extend(session, spec, caller, span)
