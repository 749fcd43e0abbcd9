"""What locks, semaphores and multilocks have in common."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import Any, Protocol, Self

from dlock._errors import AcquireTimeout, DlockError, NotOwnerError
from dlock._protocol.options import Options
from dlock._runtime.base import Steps
from dlock._session.grant import Grant
from dlock._session.owners import Owner
from dlock._session.release import Release, extend
from dlock._session.session import Session
from dlock._session.table import Row
from dlock._session.wait import Wait


class Releasing(Protocol):
    """A release: `begin` ends the hold here, and `send` tells Redis."""

    @property
    def refusal(self) -> NotOwnerError | None: ...
    def begin(self) -> Self: ...
    def cut_short(self) -> None: ...
    async def send(self) -> None: ...


class Holdable(ABC):
    """`count` is a number of permits, or else 1."""

    __slots__ = ("options",)

    options: Options  # of its first name

    @abstractmethod
    def acquire(self, session: Session, caller: Owner, wait: Wait, count: int = 1) -> Steps[Any]:
        """Returns the grant, or None if it stayed busy."""

    @abstractmethod
    def release(
        self,
        session: Session,
        caller: Owner,
        count: int = 1,
        grant: Grant | None = None,
        taken: Any = None,
    ) -> Releasing:
        """`taken` is the grant with which a block began, if this is the block's end."""

    def end_block(
        self, session: Session, caller: Owner, count: int, taken: Any, raised: Any
    ) -> Releasing:
        """`raised` is the class of what the block's body raised, if anything."""
        return self.release(session, caller, count, None, taken)

    @abstractmethod
    async def extend(self, session: Session, caller: Owner, span: float | None) -> None: ...

    @abstractmethod
    def hold_count(self, session: Session, caller: Owner) -> int: ...

    @abstractmethod
    def grant(self, session: Session, caller: Owner) -> Any:
        """The caller's grant, if it is valid."""

    @abstractmethod
    async def locked(self, session: Session) -> bool: ...

    @abstractmethod
    async def queue_length(self, session: Session) -> int: ...

    def timed_out(self, timeout: float) -> DlockError:
        return AcquireTimeout(f"it was still busy after {timeout:g} seconds", self.options.name)


class OneName(Holdable):
    __slots__ = ()

    def __init__(self, options: Options) -> None:
        self.options = options

    def release(
        self,
        session: Session,
        caller: Owner,
        count: int = 1,
        grant: Grant | None = None,
        taken: Any = None,
    ) -> Release:
        return Release(session, self.options, caller, count, grant, None, taken)

    def release_after(
        self, session: Session, caller: Owner, delay: float, grant: Grant | None
    ) -> Release:
        """A release that Redis carries out later, whatever becomes of this process."""
        check_grant(grant)
        rows = session.table.owed(self.options, caller, any_flow=True)
        rows = [row for row in rows if grant in (None, row.grant)]
        if not rows:
            raise self.options.not_held(self.options.name)
        row = ([row for row in rows if row.caller is caller] or rows)[-1]
        self._check_delayed(row)
        return Release(session, self.options, caller, row.holds, row.grant, delay).begin()

    def _check_delayed(self, row: Row) -> None:
        """Raises if this entry's release cannot be put off."""

    async def extend(self, session: Session, caller: Owner, span: float | None) -> None:
        await extend(session, self.options, caller, span)

    def _valid_holds(self, session: Session, caller: Owner) -> list[Row]:
        """The caller's own come last."""
        rows = filter(session.table.is_valid, session.table.owed(self.options, caller))
        return sorted(rows, key=lambda row: row.caller is caller)

    def hold_count(self, session: Session, caller: Owner) -> int:
        return sum(row.holds for row in self._valid_holds(session, caller))

    def grant(self, session: Session, caller: Owner) -> Grant | None:
        rows = self._valid_holds(session, caller)
        return rows[-1].grant if rows else None

    async def queue_length(self, session: Session) -> int:
        return (await session.figures(self.options))[0]


def check_grant(grant: object) -> None:
    if grant is not None and not isinstance(grant, Grant):
        raise TypeError(f"grant must be a dlock.Grant, not {type(grant).__name__}")
