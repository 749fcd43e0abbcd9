"""Which of an owner's holds a release or an extension is for."""

from __future__ import annotations

from typing import Any, Self

from dlock._errors import DlockError, NotOwnerError
from dlock._protocol.options import Options
from dlock._protocol.replies import DONE
from dlock._protocol.text import ms
from dlock._session import holds
from dlock._session.grant import Grant, lost_error
from dlock._session.owners import Owner
from dlock._session.session import Session
from dlock._session.table import Row
from dlock._state.entry import HELD, RELEASING, Entry
from dlock._transport.request import Call


class Release:
    """A release in two parts: `begin` ends the hold here, and `send` tells Redis.

    If `send` is cancelled or never runs, the background tells Redis instead.
    """

    def __init__(
        self,
        session: Session,
        options: Options,
        caller: Owner,
        count: int = 1,
        grant: Grant | None = None,
        delay: float | None = None,
        taken: Grant | None = None,
    ) -> None:
        """It has to be `grant`, if that is given. What a block has `taken` is only preferred."""
        self._taken: Any = taken
        self._session, self._options, self._caller = session, options, caller
        self._count, self._grant, self._delay = count, grant, delay
        self._plan: list[tuple[Row, int, int]] | None = None  # entry, holds to give, its seq before
        self._to_send: dict[Row, bool] = {}  # and whether this was its last hold
        self._elsewhere = 0  # holds that a named owner must have through other clients
        self._stale = 0  # holds that another client had released already, unknown to this one
        self._call: Call | None = None
        self._error: DlockError | None = None
        self.refusal: NotOwnerError | None = None  # set by `begin` if there is nothing to release

    def begin(self) -> Self:
        """After Ctrl-C it may be called again, and then does only what is left."""
        table = self._session.table
        with table.mutex:
            if self._plan is None:
                self._plan = self._make_plan()
            for row, count, seq in self._plan:
                if row.seq == seq:
                    now = table.now()
                    if now >= row.deadline:
                        row.tick(now)
                    if row.state is not HELD:
                        self._error = lost_error(row)
                    else:
                        self._to_send[row] = count >= row.count - row.taken
                        if self._delay is not None:
                            row.release_at(now + self._delay)
                    row.release(count, now)
                table.settle(row)
        return self

    def _choices(self) -> list[Row]:
        """The caller's own newest first. Then, of a handle or owner that is shared, the oldest."""
        table, options, caller = self._session.table, self._options, self._caller
        if self._grant:
            row = self._grant._entry
            assert isinstance(row, Row)
            return [row] if row.is_owed and table.is_of(row, options, caller) else []
        rows = table.owed(options, caller, any_flow=True)
        mine = [row for row in reversed(rows) if row.caller is caller]
        return mine + [row for row in rows if row.caller is not caller]

    def _make_plan(self) -> list[tuple[Row, int, int]]:
        options, taken = self._options, self._taken
        if taken and (row := taken._entry).is_owed and row.count - row.taken >= self._count:
            return [(row, self._count, row.seq)]
        plan, rest = [], self._count
        for row in self._choices():
            count = min(rest, row.holds)
            plan.append((row, count, row.seq))
            if not (rest := rest - count):
                return plan
        if options.named and not self._grant:
            self._elsewhere = rest
        elif not (self._grant and self._grant._entry.is_claimed):
            self.refusal = options.not_held(options.name)
        return []

    def pipelined(self) -> Call | None:
        """The call that `send` will make, if it is a plain release that can go out with others."""
        row = next(iter(self._to_send), None)
        if row and len(self._to_send) == 1 and row.state is RELEASING and not row.notifies:
            self._call = holds.release_call(self._session, row)
        return self._call

    def cut_short(self) -> None:
        """`send` will not run, so the background may as well start now."""
        for row in self._to_send:
            self._session.table.apply(row, Entry.release_failed, self._session.now())

    async def send(self) -> None:
        session, options = self._session, self._options
        if self.refusal:
            raise self.refusal
        if self._elsewhere:
            # These go first: if there are too few of them, nothing at all is released.
            here = self._choices()
            await _for_owner(session, options, here, count=self._elsewhere)
            self._plan = [(row, row.holds, row.seq) for row in here if row.is_owed]
            self.begin()
        for row, last in self._to_send.items():
            if last:
                if found := await holds.send_release(session, row, self._call):
                    self._found_nothing(row, found)
                session.table.apply(row, Entry.end)
            else:
                await holds.restate(session, row, 0.0)
                if row.loss and row.holds > 0:
                    self._error = lost_error(row)
        if self._stale:
            await _for_owner(session, options, self._choices(), count=self._stale)
        if self._error:
            raise self._error

    def _found_nothing(self, row: Row, found: bytes) -> None:
        options, table = self._options, self._session.table
        if found == DONE and options.has_job:
            return  # another worker has just claimed it
        if found == DONE and options.named and not self._grant:
            self._stale += 1
        elif found == DONE and options.named:
            self._error = options.not_held(options.name)
        else:
            table.apply(row, Entry.found_lost)
            self._error = lost_error(row)


async def extend(session: Session, options: Options, caller: Owner, span: float | None) -> None:
    table = session.table
    rows = table.owed(options, caller, any_flow=True)
    if options.named and not any(table.is_valid(row) or not options.detached for row in rows):
        try:
            await _for_owner(session, options, [], span=ms(span or options.lease))
        except NotOwnerError:
            if not rows:
                raise
        else:
            options.lapsed = None
            return
    if not rows:
        raise options.not_held(options.name)
    for row in rows:
        if table.is_valid(row):
            await holds.restate(session, row, span or row.options.lease)
        if row.loss:
            raise lost_error(row)


async def _for_owner(session: Session, options: Options, here: list[Row], **fields: object) -> None:
    """Acts on a named owner's holds, other than those that are seen to `here`."""
    fields |= {"owner": (options.owner or b"").decode(), "mode": options.mode}
    fields["except"] = {row.id.decode(): True for row in here}
    try:
        await session.once(options, "for_owner", options.lease, **fields)
    except NotOwnerError:
        raise options.not_held(options.name) from None
