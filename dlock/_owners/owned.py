"""Acquires and releases one name for whoever is calling."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Callable, Sequence
from typing import Any, Protocol, Self

from dlock._errors import AcquireTimeout, DlockError, LockLostError, NotOwnerError, UnavailableError
from dlock._owners import deadlock
from dlock._owners.flows import Scope
from dlock._owners.ownership import Caller, Handle, Ownership, listing_key
from dlock._primitives.acquire import acquire, new_entry
from dlock._protocol.options import Options
from dlock._runtime.base import Steps
from dlock._session import holds
from dlock._session.grant import Grant
from dlock._session.release import Release, act_for_owner
from dlock._session.table import entry_of
from dlock._session.wait import Interrupt, OnQueued, Wait
from dlock._state.entry import HELD, UNRELEASED

Parts = list[tuple[Grant, int]]  # grants, each with how many of its holds to give back


class Releasing(Protocol):
    """The interface of `Release`. `begin` raises `NotOwnerError` if there is nothing to release."""

    def begin(self) -> Self: ...
    async def send(self) -> None: ...
    def leave_to_renewer(self) -> None: ...


class Owned(Protocol):
    """One or more names, as a public handle uses them for its callers.

    Its acquire gives a `Grant`, a `MultiGrant` or a `Job`.
    """

    @property
    def options(self) -> Options:
        """Those of its first name."""

    def acquire(
        self, caller: Caller, wait: Wait, count: int, fields: bytes, scope: Scope | None
    ) -> Steps[Any]:
        """None if the name stayed busy. `scope` is the `with` block that calls, if one does."""

    def release(self, caller: Caller, count: int, grant: Grant | None) -> Releasing:
        """A bare release, of `grant` if that is given."""

    def end_block(self, caller: Caller, count: int, acquired: Any, raised: Any) -> Releasing:
        """`raised` is the class of the exception that ended the block's body, if one did."""

    def is_unreleased(self, acquired: Any) -> bool: ...
    def timed_out(self, timeout: float, fields: bytes) -> DlockError: ...
    def current_grant(self, caller: Caller) -> Any: ...
    def hold_count(self, caller: Caller) -> int: ...
    async def extend(self, caller: Caller, span: float | None) -> None: ...


async def try_acquire(
    caller: Caller,
    owned: Owned,
    timeout: float,
    interrupt: Interrupt | None,
    on_queued: OnQueued | None,
    count: int,
    fields: bytes,
    wait_out_restart: bool,
) -> bool:
    """A bare acquire."""
    wait = Wait(caller.session.runtime, owned.options.name, timeout, interrupt, on_queued)
    if wait_out_restart:
        wait.timeout_after_restart = timeout
    return await owned.acquire(caller, wait, count, fields, None) is not None


class OneName(Handle):
    """What locks, permits and job queues have in common. Each acquire makes a grant of its own."""

    __slots__ = ()

    def new_ownership(
        self, caller: Caller, scope: Scope | None, owner: bytes | None = None
    ) -> Ownership:
        ownership = Ownership(self, caller, scope, owner)
        if deadlock.is_possible(ownership):
            ownership.refuse_wait = deadlock.check
        return ownership

    def acquire(
        self, caller: Caller, wait: Wait, count: int, fields: bytes, scope: Scope | None
    ) -> Steps[Any]:
        session, ownership = caller.session, self.new_ownership(caller, scope)
        return acquire(session, new_entry(session, self.options, ownership, count, fields), wait)

    def timed_out(self, timeout: float, fields: bytes) -> DlockError:
        return AcquireTimeout(f"it was still busy after {timeout:g} seconds", self.options.name)

    def not_held(self) -> NotOwnerError:
        return NotOwnerError(
            "it is not held by the caller; to release on another thread or task than the one that "
            "acquired, give both an owner=",
            self.options.name,
        )

    # Finding the caller's holds

    def _unreleased(self, records: Sequence[Ownership]) -> list[Ownership]:
        mode = self.options.mode
        return [
            one
            for one in records
            if one.entry.state in UNRELEASED and one.entry.options.mode == mode
        ]

    def _of_thread(self, caller: Caller) -> list[Ownership]:
        """The unreleased holds of the caller's thread, task or named owner, lost or not."""
        found = self._unreleased(caller.registry.find(self.options, caller))
        if not found and (lost := self.last_lost) and self._is_listed_for(lost, caller):
            return self._unreleased([lost])
        return found

    def _is_listed_for(self, ownership: Ownership, caller: Caller) -> bool:
        same_session = ownership.caller.registry is caller.registry
        return same_session and ownership.listing_key == listing_key(self.options, caller)

    def own(self, caller: Caller) -> list[Ownership]:
        """The unreleased holds of the calling flow, lost or not, oldest first."""
        return [one for one in self._of_thread(caller) if one.is_current()]

    def releasable(self, caller: Caller) -> list[Ownership]:
        """The calling flow's own holds, or if it has none, those of its thread or its executor.

        Programs often release in another task, callback or job than the one that acquired.
        """
        found = self._of_thread(caller)
        own = [one for one in found if one.is_current()]
        return own or found or self._unreleased(caller.registry.left_by_jobs(self.options, caller))

    def _valid(self, caller: Caller) -> list[Grant]:
        """With a shared handle or owner, those that this very caller took come last."""
        records = sorted(self.own(caller), key=lambda one: one.caller is caller)
        return [grant for one in records if (grant := one.grant) and grant.valid]

    def hold_count(self, caller: Caller) -> int:
        return sum(entry_of(grant).holds for grant in self._valid(caller))

    def current_grant(self, caller: Caller) -> Grant | None:
        grants = self._valid(caller)
        return grants[-1] if grants else None

    def is_unreleased(self, acquired: Any) -> bool:
        return entry_of(acquired).state in UNRELEASED

    # Releasing and extending

    def choose(self, caller: Caller, count: int, preferred: Grant | None) -> tuple[Parts, int]:
        """Which holds a release gives back, and how many of `count` it could not find.

        The `preferred` grant's if that has enough. Otherwise the caller's own, newest first, and
        then those that others took through a shared handle or owner, oldest first.
        """
        if preferred:
            entry = entry_of(preferred)
            if entry.state in UNRELEASED and entry.holds >= count:
                return [(preferred, count)], 0
        found = caller.registry.find(self.options, caller)
        if len(found) == 1 and (only := found[0].entry).state is HELD:  # as at most releases
            is_enough = only.options.mode == self.options.mode and only.holds >= count
            if is_enough and only.grant:
                return [(only.grant, count)], 0
        records, parts = self.releasable(caller), []
        if len(records) > 1:
            mine = [one for one in reversed(records) if one.caller is caller]
            records = mine + [one for one in records if one.caller is not caller]
        for one in records:
            if count and (grant := one.entry.grant):
                parts.append((grant, given := min(count, one.entry.holds)))
                count -= given
        return parts, count

    def release(self, caller: Caller, count: int, grant: Grant | None) -> Releasing:
        if grant:
            return ReleaseOfGrant(caller, self, count, grant)
        return self._release(caller, count, None)

    def end_block(self, caller: Caller, count: int, acquired: Any, raised: Any) -> Releasing:
        """If the body has released the block's grant itself, this is a bare release."""
        return self._release(caller, count, acquired, work_is_done=True)

    def _release(
        self, caller: Caller, count: int, preferred: Grant | None, work_is_done: bool = False
    ) -> Releasing:
        if not self.options.owner:  # no other caller or client has a say, so the choice can be now
            parts, missing = self.choose(caller, count, preferred)
            if not missing:
                return Release(parts, None, work_is_done)
        return CallersRelease(caller, ((self, count, preferred),), work_is_done)

    def may_release(self, caller: Caller, grant: Grant, count: int) -> bool:
        entry = entry_of(grant)
        holder = entry.holder
        if entry.state not in UNRELEASED or not isinstance(holder, Ownership):
            return False
        is_callers = self._is_listed_for(holder, caller) or holder in self.releasable(caller)
        return is_callers and entry.holds >= count

    def release_after(self, caller: Caller, delay: float, grant: Grant | None) -> Steps[None]:
        """Begins a release that Redis carries out later, and returns the steps that send it."""
        records = [one for one in self.releasable(caller) if grant in (None, one.grant)]
        records = [one for one in records if one.caller is caller] or records
        if not (records and (grant := records[-1].grant)):
            raise self.not_held()
        count = entry_of(grant).holds
        self._check_delayed_release(count)
        return ReleaseOfGrant(caller, self, count, grant, delay).begin().send()

    def _check_delayed_release(self, holds: int) -> None:
        """Raises if the release of a grant with so many holds cannot be put off."""

    async def extend(self, caller: Caller, span: float | None) -> None:
        options = self.options
        records = self.releasable(caller)
        # With a shared handle, one caller's progress says nothing of another that may hang.
        mine = [one for one in records if one.caller is caller] or records
        grants = [grant for one in mine if (grant := one.grant)]
        for grant in grants:
            grant.heartbeat()
        # A detached hold that ran out here may have been extended by another process meanwhile.
        if options.named and not any(grant.valid or not options.detached for grant in grants):
            try:
                await act_for_owner(caller.session, options, extend=span or options.lease)
            except NotOwnerError:
                if not grants:
                    raise self.not_held() from None
            else:
                self.last_lost = None
                return
        if not grants:
            raise self.not_held()
        for grant in grants:
            await holds.extend(grant, span)
        for one in records:  # the loss of another caller's hold is for that caller to learn
            if (other := one.grant) and other not in grants:
                with contextlib.suppress(LockLostError):
                    await holds.extend(other, span)


class CallersRelease:
    """A `Release` of whichever grants the caller means, and of a named owner's holds elsewhere."""

    __slots__ = ("_caller", "_here", "_missing", "_refusal", "_wanted", "_work_is_done")

    _delay: float | None = None

    def __init__(
        self,
        caller: Caller,
        wanted: Sequence[tuple[OneName, int, Grant | None]],
        work_is_done: bool = False,
    ) -> None:
        """`wanted` has the arguments of `OneName.choose` for each name."""
        self._caller, self._wanted, self._work_is_done = caller, wanted, work_is_done
        self._here: Release | None = None
        # Names of which this client has too few holds, with how many must be in other clients
        self._missing: dict[OneName, int] = {}
        self._refusal: NotOwnerError | None = None

    def begin(self) -> Self:
        """After Ctrl-C it may be called again, and then does only what is left."""
        # With the mutex, two threads that share a handle cannot both choose the same permit.
        with self._caller.session.table.mutex:
            if self._here is None:
                parts = self._choose()
                if self._refusal and not parts:
                    raise self._refusal
                self._here = Release(parts, self._delay, self._work_is_done)
            self._here.begin()
        return self

    def _choose(self) -> Parts:
        chosen: Parts = []
        for owned, count, preferred in self._wanted:
            parts, missing = owned.choose(self._caller, count, preferred)
            if not missing:
                chosen += parts
            elif owned.options.named:
                self._missing[owned] = missing  # its parts wait for `_release_with_missing`
            else:
                self._refusal = owned.not_held()
        return chosen

    def leave_to_renewer(self) -> None:
        if self._here:
            self._here.leave_to_renewer()

    async def send(self) -> None:
        """Every name is released, even if some fail. The first failure is raised."""
        failure: DlockError | None = self._refusal
        steps: list[Callable[[], Steps[None]]] = [self._release_here]
        for owned, missing in self._missing.items():
            steps.append(functools.partial(self._release_with_missing, owned, missing))
        for step in steps:
            try:
                await step()
            except UnavailableError:
                raise
            except DlockError as error:
                failure = failure or error
        if failure:
            raise failure

    async def _release_here(self) -> None:
        assert self._here
        await self._here.send()
        for options, count in self._here.released_already:
            await self._on_released_already(options, count)

    async def _on_released_already(self, options: Options, count: int) -> None:
        """Another client had released those holds, so the owner must have acquired again since."""
        for owned, _, _ in self._wanted:
            if owned.options.key == options.key:
                await self._release_in_other_clients(owned, count)

    async def _release_with_missing(self, owned: OneName, missing: int) -> None:
        """The holds in other clients go first: if there are too few, none is released at all."""
        here = await self._release_in_other_clients(owned, missing)
        await (
            Release([(grant, one.entry.holds) for one in here if (grant := one.grant)])
            .begin()
            .send()
        )

    async def _release_in_other_clients(self, owned: OneName, count: int) -> list[Ownership]:
        """Returns this client's holds, which it has left alone."""
        session, here = self._caller.session, owned.releasable(self._caller)
        try:
            entries = [one.entry for one in here]
            await act_for_owner(session, owned.options, release=count, besides=entries)
        except NotOwnerError:
            raise owned.not_held() from None
        return here


class ReleaseOfGrant(CallersRelease):
    """A release for which no other grant than the given one will do."""

    def __init__(
        self, caller: Caller, owned: OneName, count: int, grant: Grant, delay: float | None = None
    ) -> None:
        super().__init__(caller, ())
        self._owned, self._part, self._delay = owned, (grant, count), delay

    def _choose(self) -> Parts:
        if not self._owned.may_release(self._caller, *self._part):
            raise self._owned.not_held()
        return [self._part]

    async def _on_released_already(self, options: Options, count: int) -> None:
        raise self._owned.not_held()
