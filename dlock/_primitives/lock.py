"""The reentrant lock, and its read side."""

from __future__ import annotations

from collections.abc import Sequence

from dlock._errors import DeadlockError, LockLostError
from dlock._primitives.acquire import acquire
from dlock._primitives.holdable import OneName
from dlock._protocol.options import Defaults, Terms
from dlock._protocol.replies import UPGRADE
from dlock._runtime.base import Steps
from dlock._session import holds
from dlock._session.grant import Grant, lost_error
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.table import Row
from dlock._session.wait import Wait
from dlock._state.entry import Entry


def writer(defaults: Defaults, name: str, terms: Terms) -> Lock:
    return Lock(defaults.options(name, "lock", terms, thin=terms.owner is None))


def reader(defaults: Defaults, name: str, terms: Terms) -> Lock:
    """Readers exclude no other reader, so there is nothing to gain by letting them compete."""
    return Lock(defaults.options(name, "lock", terms, mode="shared", barges=False))


class Lock(OneName):
    __slots__ = ()

    def acquire(
        self, session: Session, caller: Owner, wait: Wait, count: int = 1
    ) -> Steps[Grant | None]:
        if known := session.table.known(self.options, caller):
            return self._build_on(session, caller, wait, known)
        return acquire(session, self.options, caller, wait)

    async def _build_on(
        self, session: Session, caller: Owner, wait: Wait, known: Sequence[Row]
    ) -> Grant | None:
        """Deals with what the caller's thread, task or named owner has on this name already."""
        wait.check()
        mode = self.options.mode
        for row in known:
            await holds.see_off(session, row, wait)
        own = [row for row in known if row.is_owed and row.has_caller]
        for row in reversed(own):
            if row.options.mode == mode and (grant := await self._reenter(session, row, wait)):
                return grant
        held = next(filter(session.table.is_valid, own), None)
        if held and mode == "exclusive":
            raise DeadlockError(UPGRADE, self.options.name)
        if held and not self.options.owner:
            caller = held.caller  # the writer reads
        elif not self.options.owner and any(row.is_owed for row in known):
            caller = session.owners.alias(caller)  # another flow on this thread holds
        return await acquire(session, self.options, caller, wait)

    async def _reenter(self, session: Session, row: Row, wait: Wait) -> Grant | None:
        """None if a named owner turns out to hold no more, and so has to acquire afresh."""
        table, options, counted = session.table, self.options, list[Row]()
        try:
            holds.reenter(session, row, counted)
            await holds.restate(session, row, row.options.lease, wait)
            if (grant := row.grant) and table.is_valid(row):
                grant._on_lost(options.on_lost)
                return grant
            raise lost_error(row)
        except BaseException as error:
            if counted:
                table.apply(row, Entry.release, 1, session.now())
            owes = any(
                other.is_owed and other.options.mode == options.mode
                for other in table.known(options, row.caller)
            )
            if isinstance(error, LockLostError) and options.named and not owes:
                return None
            raise

    def _check_delayed(self, row: Row) -> None:
        if row.holds > 1:
            name = self.options.name
            raise RuntimeError(f"{name!r} is held {row.holds} times; only the last can be put off")

    async def locked(self, session: Session) -> bool:
        _, writes, reads = await session.figures(self.options)
        return (reads if self.options.mode == "shared" else writes) > 0
