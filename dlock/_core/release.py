"""Releasing and extending."""

from __future__ import annotations

from typing import Self

from dlock._core import protocol
from dlock._core.entry import HELD, LEAVING, Entry, Grant, trusted
from dlock._core.protocol import DONE, GONE
from dlock._core.session import Session
from dlock._core.spec import Spec, ms
from dlock._core.wait import GRACE, Wait
from dlock._errors import ConflictError, DlockError, NotOwnerError, TooManyReleases
from dlock._runtime import Caller


class Release:
    """A release in two parts: `begin` ends the hold here, and `send` tells Redis.

    If `send` is cancelled or never runs, the keeper tells Redis instead.
    """

    _plan: list[tuple[Entry, int, int]] | None = None  # entry, holds to give back, its seq before
    _elsewhere = 0  # holds that a named owner must have through other clients
    _stale = 0  # holds that another client had released already, unknown to this one
    _error: DlockError | None = None
    refusal: NotOwnerError | None = None  # set by `begin` when there is nothing to release

    def __init__(
        self,
        session: Session,
        spec: Spec,
        caller: Caller,
        count: int = 1,
        grant: Grant | None = None,
    ) -> None:
        self._session, self._spec, self._caller = session, spec, caller
        self._count, self._grant = count, grant
        self._steps: list[tuple[Entry, bool]] = []  # entry, and whether this was its last hold

    def begin(self) -> Self:
        """After Ctrl-C it may be called again, and then does only what is left."""
        ledger = self._session.ledger
        with ledger.mutex:
            if self._plan is None:
                self._plan = self._make_plan()
            for entry, holds, seq in self._plan:
                if entry.seq == seq:
                    valid = entry.is_valid()
                    ledger.give_back(entry, holds)
                    if valid:
                        self._steps.append((entry, entry.state is LEAVING))
                    else:
                        self._error = entry.lost_error()
        return self

    def _choices(self) -> list[Entry]:
        """The caller's own newest first. Then, of a handle or owner that is shared, the oldest."""
        if self._grant:
            entry = self._grant._entry
            ours = entry.ledger is self._session.ledger and entry.spec.key == self._spec.key
            return (
                [entry]
                if ours and entry.owner == (self._spec.owner or self._caller.id) and entry.is_owed()
                else []
            )
        entries = owned(self._session, self._spec, self._caller)
        if len(entries) > 1:
            mine = [entry for entry in reversed(entries) if entry.caller is self._caller]
            return mine + [entry for entry in entries if entry.caller is not self._caller]
        return entries

    def _make_plan(self) -> list[tuple[Entry, int, int]]:
        known = self._session.ledger.known(self._spec, self._spec.owner or self._caller.id)
        if len(known) == self._count == 1 and known[0].state is HELD and not self._grant:
            return [(known[0], 1, known[0].seq)]  # what the rest would come to, nearly always
        plan, rest = [], self._count
        for entry in self._choices():
            holds = min(rest, entry.holds)
            plan.append((entry, holds, entry.seq))
            if not (rest := rest - holds):
                return plan
        if self._spec.named and not self._grant:
            self._elsewhere = rest
        else:
            self.refusal = not_held(self._spec)
        return []

    async def send(self) -> None:
        session, spec = self._session, self._spec
        if self.refusal:
            raise self.refusal
        if self._elsewhere:
            # These go first: if there are too few of them, nothing at all is released.
            here = self._choices()
            await _for_owner(session, spec, here, count=self._elsewhere)
            self._plan = [(entry, entry.holds, entry.seq) for entry in here if entry.is_owed()]
            self.begin()
        for entry, last in self._steps:
            if last:
                await self._leave(entry)
            else:
                await restate(session, entry, 0.0)
                if entry.loss and entry.holds > 0:
                    self._error = entry.lost_error()
        if self._stale:
            await _for_owner(session, spec, self._choices(), count=self._stale)
        if self._error:
            raise self._error

    async def _leave(self, entry: Entry) -> None:
        session, spec = self._session, entry.spec
        call = protocol.release(entry)
        try:
            if entry.notices:
                await send_notices(session, entry)
            reply = await session.call(spec, call)
        except ConflictError:
            role = GONE
        else:
            role = reply.reports[0].role
            if reply.unfinished:
                await session.finish_serving(spec, reply)
        # If a copy of this request may have come first, that is why nothing was left to release.
        if role in (GONE, DONE) and not call.doubts and not entry.left:
            if role == DONE and spec.named and not self._grant:
                self._stale += 1
            elif role == DONE and spec.named:
                self._error = not_held(spec)
            else:
                session.ledger.found_lost(entry)
                self._error = entry.lost_error()
        session.ledger.end(entry)
        entry.grant = None  # it points back here, and a cycle would have to wait for the collector


def owned(session: Session, spec: Spec, caller: Caller) -> list[Entry]:
    """What the caller has yet to release, oldest first, lost or not."""
    ledger, owner, lapsed = session.ledger, spec.owner or caller.id, spec.lapsed
    entries = ledger.holds(spec, owner)
    if not entries and lapsed and lapsed.ledger is ledger and lapsed.owner == owner:
        return [lapsed]
    return entries


def not_held(spec: Spec) -> NotOwnerError:
    if spec.kind == "semaphore":
        return TooManyReleases("that many permits are not held", spec.name)
    return NotOwnerError("it is not held by the caller", spec.name)


async def restate(session: Session, entry: Entry, lease: float, wait: Wait | None = None) -> None:
    """Tells Redis a hold's count, and renews it for `lease`."""
    ledger, spec = session.ledger, entry.spec
    with ledger.mutex:
        if entry.state is not HELD:
            return
        call = protocol.update(spec, ledger.id, (protocol.keep(entry, lease),))
    call.confirm = protocol.GRANTS if lease else None
    # There is nothing to ask about once the hold has run out.
    now = session.now()
    give_up = min(session.give_up_at(spec, wait, now), max(entry.deadline, now + GRACE))
    try:
        reply = await session.call(spec, call, wait, give_up)
    except ConflictError:
        ledger.lose(entry, "its key has been taken over")
        return
    except BaseException as error:
        with ledger.mutex:
            ledger.renew_by(entry, ledger.now())
        if isinstance(error, DlockError) and not entry.is_valid():
            raise entry.lost_error() from error
        raise
    with ledger.mutex:
        ledger.renewed(entry, reply.reports[0], reply.sent + trusted(lease), was_held=True)
    await session.finish_serving(spec, reply)


def release_after(
    session: Session, spec: Spec, caller: Caller, seconds: float, grant: Grant | None
) -> Release:
    """A release that Redis carries out later, whatever becomes of this process."""
    with session.ledger.mutex:
        if grant is not None and not isinstance(grant, Grant):
            raise TypeError(f"grant must be a dlock.Grant, not {type(grant).__name__}")
        entries = [e for e in owned(session, spec, caller) if grant in (None, e.grant)]
        if not entries:
            raise not_held(spec)
        mine = [entry for entry in entries if entry.caller is caller]
        entry = (mine or entries)[-1]
        if spec.kind != "semaphore" and entry.holds > 1:
            raise RuntimeError(
                f"{spec.name!r} is held {entry.holds} times; only the last can be put off"
            )
        if entry.is_valid():
            entry.linger = session.now() + seconds
        return Release(session, spec, caller, entry.holds, entry.grant).begin()


async def send_notices(session: Session, entry: Entry) -> None:
    """Sends the notifies that are booked on a hold. Each stays booked until it is answered."""
    ledger, spec = session.ledger, entry.spec
    while entry.notices:
        notice = entry.notices[0]
        reply = await session.call(spec, protocol.notify(entry, notice))
        ledger.notified(entry, notice, reply)
    if entry.loss:
        raise entry.lost_error()


async def extend(session: Session, spec: Spec, caller: Caller, span: float | None) -> None:
    entries = owned(session, spec, caller)
    if spec.named and not any(entry.is_valid() or not spec.detached for entry in entries):
        try:
            await _for_owner(session, spec, [], span=ms(span or spec.lease))
        except NotOwnerError:
            if not entries:
                raise
        else:
            spec.lapsed = None
            return
    if not entries:
        raise not_held(spec)
    for entry in entries:
        if entry.is_valid():
            await restate(session, entry, span or entry.spec.lease)
        if entry.loss:
            raise entry.lost_error()


async def _for_owner(session: Session, spec: Spec, here: list[Entry], **fields: object) -> None:
    """Acts on a named owner's holds, other than those that are seen to `here`."""
    fields |= {"owner": (spec.owner or b"").decode(), "mode": spec.mode}
    fields["except"] = {entry.id.decode(): True for entry in here}
    try:
        await session.once(spec, "for_owner", spec.lease, **fields)
    except NotOwnerError:
        raise not_held(spec) from None
