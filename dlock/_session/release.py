"""Releasing grants, and giving up entries that were never granted."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Sequence
from typing import Self

from dlock._errors import ConflictError, DlockError, LockLostError, UnavailableError
from dlock._protocol.options import Options
from dlock._protocol.replies import DONE, GONE
from dlock._protocol.text import ms
from dlock._runtime.base import log
from dlock._session import holds
from dlock._session.grant import Grant, lost_error
from dlock._session.requests import Requester
from dlock._session.table import SessionEntry, entry_of
from dlock._session.wait import ANSWER_TIME, Wait
from dlock._state.entry import HELD, LEAVING, RELEASING, Entry
from dlock._telemetry import Hold
from dlock._transport.errors import is_outage
from dlock._transport.request import Call

EXPORT_TIME = 0.5  # seconds for which a release waits for its telemetry, at most

_LEFT_TO_RENEWER = "%s; the work is done, and the lock will be freed later or by its lease"
_CAME_BACK_WITHOUT = "Redis was away when the work under %r ended, and came back without that lock"


class Release:
    """Gives back so many holds of each of these grants, which belong to one session.

    It has two steps. `begin` ends the holds here, with no I/O, and `send` tells Redis. If `send`
    fails, is cancelled or never runs, the renewer tells Redis instead. With a `delay`, Redis keeps
    everyone out for that many seconds more.

    `work_is_done` is for the end of a block. The work has succeeded by then, and an error would
    make its caller do it again. So an outage is not waited out or raised, but left to the renewer.
    """

    __slots__ = (
        "_delay", "_error", "_parts", "_seqs", "_to_send", "_traces", "_until", "_work_is_done",
        "released_already",
    )  # fmt: skip

    def __init__(
        self,
        parts: Sequence[tuple[Grant, int]],
        delay: float | None = None,
        work_is_done: bool = False,
    ) -> None:
        self._parts, self._delay, self._work_is_done = parts, delay, work_is_done
        self._seqs: dict[SessionEntry, int] = {}  # each entry's `seq` from before this release
        # For each entry that is still held: how many holds go if they are its last, or else 0
        self._to_send: dict[SessionEntry, int] = {}
        self._until: float | None = None  # when to stop retrying, if sooner than usual
        self._traces: tuple[Hold, ...] = ()
        self._error: DlockError | None = None
        # Found by `send`: how many holds of which names another client had released before
        self.released_already: tuple[tuple[Options, int], ...] = ()

    def begin(self) -> Self:
        """After Ctrl-C it may be called again, and then does only what is left."""
        for grant, count in self._parts:
            entry = entry_of(grant)
            table = entry.table
            with table.mutex:
                if self._seqs.setdefault(entry, entry.seq) == entry.seq:
                    now = table.now()
                    if now >= entry.deadline or now >= entry.stalls_at:
                        entry.tick(now)
                    if entry.state is HELD:
                        self._to_send[entry] = count if count >= entry.holds else 0
                        if self._delay is not None:
                            entry.keep_until(now + self._delay)
                    elif not entry.is_loss_expected():
                        self._error = self._error or lost_error(entry)
                    if self._work_is_done:
                        self._until = now + ANSWER_TIME
                    if entry.trace:
                        self._traces += (entry.trace,)
                    entry.release(count, now)
                table.settle(entry)
        return self

    async def send(self) -> None:
        """Raises `LockLostError` if a grant had been lost, after all the others are released."""
        try:
            sent = await self._send_together() if len(self._to_send) > 1 else {}
            for entry, last_holds in self._to_send.items():
                try:
                    if last_holds:
                        call = sent.get(entry) or _release_call(entry)
                        found = await _send_release(entry, call, None, self._until)
                        self._conclude(entry, last_holds, found, call.met_outage)
                    else:
                        await _send_count(entry, self._until)
                except LockLostError as error:
                    self._error = self._error or error
        except UnavailableError as error:
            self.leave_to_renewer()  # the other entries too, or the caller would wait for each
            if self._work_is_done:
                log.warning(_LEFT_TO_RENEWER, str(error).rstrip("."))
            else:
                self._error = error
        except BaseException:
            self.leave_to_renewer()
            raise
        if self._traces:
            await await_export(entry_of(self._parts[0][0]).table.session, self._traces)
        if self._error:
            raise self._error

    def _conclude(self, entry: SessionEntry, count: int, found: bytes | None, outage: bool) -> None:
        """Takes in what `_send_release` found in Redis, after an `outage` or at once."""
        if found == GONE and outage and self._work_is_done:
            log.warning(_CAME_BACK_WITHOUT, entry.options.name)
        elif found == GONE:
            entry.table.apply(entry, Entry.on_nothing_to_release)
            self._error = self._error or lost_error(entry)
        elif found == DONE:
            self.released_already += ((entry.options, count),)
        entry.table.apply(entry, Entry.on_gone)

    async def _send_together(self) -> dict[SessionEntry, Call]:
        """Makes the first attempt for all plain releases in one round trip."""
        plain = [entry for entry in self._to_send if entry.state is RELEASING and not entry.pending]
        sent = {entry: _release_call(entry) for entry in plain}
        if plain:
            await plain[0].table.session.pipeline(plain[0].options, list(sent.values()), None)
        return sent

    def leave_to_renewer(self) -> None:
        """`send` will not finish, so the renewer may as well start now."""
        for entry in self._to_send:
            entry.table.apply(entry, Entry.on_release_failed, entry.table.now())


async def await_export(session: Requester, traces: Sequence[Hold]) -> None:
    """Lets a flush that follows a release include the holds, unless the exporter is stuck."""
    parker, until = session.runtime.parker(), session.now() + EXPORT_TIME
    for trace in traces:
        while trace.export_soon(then=parker.interrupt):
            if session.now() >= until:
                trace.recorder.is_stuck = True
                return
            await parker.park(until)


async def _send_count(entry: SessionEntry, retry_until: float | None) -> None:
    await holds.update(entry, 0.0, None, retry_until)
    if entry.loss and entry.holds > 0:
        raise lost_error(entry)


def _release_call(entry: SessionEntry) -> Call:
    """Makes the caller the sender of an entry's release, in the renewer's place."""
    now = entry.table.now()
    with entry.table.mutex:
        entry.on_release_sent(now)
    return entry.release_call(now)


async def _send_release(
    entry: SessionEntry,
    call: Call | None = None,
    wait: Wait | None = None,
    retry_until: float | None = None,
) -> bytes | None:
    """Takes an entry out of Redis. If this raises, the renewer goes on trying.

    Returns the role in Redis's reply: GONE if there was no entry, and DONE if another client had
    released it. Returns None if an earlier copy of this same release could explain either.
    """
    session, options = entry.table.session, entry.options
    try:
        call = call or _release_call(entry)
        if entry.pending:
            await holds.send_pending(entry, retry_until)
        reply = await session.call(options, call, wait, retry_until)
    except ConflictError:
        return GONE
    except BaseException:
        entry.table.apply(entry, Entry.on_release_failed, session.now())
        raise
    if reply.unfinished:
        await session.finish_serving(options, reply)
    return reply.statuses[0].role if entry.releases_sent == 1 and not call.unanswered else None


async def finish_unsent_release(entry: SessionEntry, wait: Wait) -> None:
    """While Redis still has an entry that was given up here, the name looks busy to its owner."""
    if entry.state in LEAVING:
        with contextlib.suppress(LockLostError):
            await holds.send_pending(entry)
        await _send_release(entry, wait=wait)
        entry.table.apply(entry, Entry.on_gone)


async def give_up(entry: SessionEntry, error: BaseException | None = None) -> None:
    """Ends an entry that nobody is going to release, such as that of an acquire that failed."""
    entry.table.apply(entry, Entry.release_all, entry.table.now())
    await remove_from_redis(entry, error)


async def remove_from_redis(entry: SessionEntry, error: BaseException | None = None) -> None:
    """Sends the entry's release now if that is quick, and otherwise leaves it to the renewer.

    `error` is what the caller is about to raise.
    """
    hopeless = isinstance(error, GeneratorExit) or is_outage(error and error.__cause__)
    if entry.state in LEAVING and not hopeless:
        with contextlib.suppress(DlockError):
            await _send_release(entry, retry_until=entry.table.now() + ANSWER_TIME / 2)
            entry.table.apply(entry, Entry.on_gone)


async def remove_together(entries: list[SessionEntry], wait: Wait) -> None:
    """Makes one attempt, in one round trip, at the releases of entries that are given up."""
    if not entries:
        return
    table, batch = entries[0].table, [_release_call(entry) for entry in entries]
    try:
        await table.session.pipeline(entries[0].options, batch, wait)
    finally:
        for entry, call in zip(entries, batch, strict=True):
            if isinstance(call.outcome, bytes):
                table.apply(entry, Entry.on_gone)
            else:
                table.apply(entry, Entry.on_release_failed, table.now())


async def act_for_owner(
    session: Requester,
    options: Options,
    *,
    release: int | None = None,
    extend: float = 0.0,
    besides: Iterable[Entry] = (),
) -> None:
    """Releases so many of a named owner's holds, or else extends them all, whoever took them.

    Raises `NotOwnerError`, and changes nothing, if the owner has too few `besides` those entries.
    """
    assert options.owner
    fields: dict[str, object] = {"span": ms(extend)} if release is None else {"count": release}
    fields |= {"owner": options.owner.decode(), "mode": options.mode}
    fields["except"] = {entry.id.decode(): True for entry in besides}
    await session.once(options, "for_owner", options.lease, **fields)
