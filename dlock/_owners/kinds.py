"""What ownership means for each kind: permits, reentrant locks, conditions and jobs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from dlock._errors import (
    AcquireTimeout,
    DeadlockError,
    DlockError,
    LockLostError,
    NotOwnerError,
    TooManyReleases,
)
from dlock._owners.flows import Scope
from dlock._owners.owned import OneName, Releasing
from dlock._owners.ownership import Caller, Ownership
from dlock._primitives import jobs
from dlock._primitives.acquire import acquire, new_entry
from dlock._primitives.condition import Condition
from dlock._protocol.replies import CANNOT_AWAIT, UPGRADE
from dlock._runtime.base import Steps, result_of
from dlock._session import holds
from dlock._session.grant import Grant
from dlock._session.release import finish_unsent_release
from dlock._session.wait import Interrupt, Wait


class Permits(OneName):
    """A semaphore's or a gate's. Their owner is the handle, so any caller may release them."""

    __slots__ = ()

    def not_held(self) -> NotOwnerError:
        return TooManyReleases("that many permits are not held", self.options.name)


class ReentrantLock(OneName):
    """A mutex, either side of a read-write lock, or an election's lock."""

    __slots__ = ()

    def acquire(
        self,
        caller: Caller,
        wait: Wait,
        count: int = 1,
        fields: bytes = b"",
        scope: Scope | None = None,
    ) -> Steps[Grant | None]:
        if found := caller.registry.find(self.options, caller):
            return self._acquire_again(caller, wait, scope, found)
        session, ownership = caller.session, self.new_ownership(caller, scope)
        return acquire(session, new_entry(session, self.options, ownership), wait)

    async def _acquire_again(
        self, caller: Caller, wait: Wait, scope: Scope | None, found: Sequence[Ownership]
    ) -> Grant | None:
        """The caller's thread, task or named owner has something on this name already."""
        options, session = self.options, caller.session
        wait.check()
        for one in found:
            await finish_unsent_release(one.entry, wait)
        own = [one for one in found if one.grant and one.is_current()]
        for one in reversed(self._unreleased(own)):
            if (grant := one.grant) and await self._reenter(caller, grant, wait):
                return grant
        # What is left of the caller's own can only be the other side of a read-write lock.
        other_side = [one for one in own if (grant := one.grant) and grant.valid]
        owner = None
        if other_side and options.mode == "exclusive":
            raise DeadlockError(UPGRADE, options.name)
        if other_side:
            owner = other_side[0].owner  # Redis lets the writer read
        elif any(one.grant for one in found):
            # Another flow on this thread holds, and Redis must not take this one for a re-entry.
            owner = caller.registry.new_owner_id()
        ownership = self.new_ownership(caller, scope, owner)
        return await acquire(session, new_entry(session, options, ownership), wait)

    async def _reenter(self, caller: Caller, grant: Grant, wait: Wait) -> bool:
        """False if a named owner turns out to have nothing to release, and may acquire afresh."""
        try:
            await holds.reenter(grant, wait, self.options.on_lost)
        except LockLostError:
            if not self.options.named or self._unreleased(
                caller.registry.find(self.options, caller)
            ):
                raise
            return False
        return True

    def _check_delayed_release(self, holds: int) -> None:
        if holds > 1:
            name = self.options.name
            raise RuntimeError(f"{name!r} is held {holds} times; only the last can be put off")


class OwnedCondition:
    """A condition, used with the caller's holds on its lock."""

    def __init__(self, lock: OneName, name: str) -> None:
        self._lock, self.condition = lock, Condition(lock.options, name)

    def _checked(self, records: list[Ownership]) -> list[Grant]:
        if not (grants := [grant for one in records if (grant := one.grant)]):
            raise self._lock.not_held()
        for grant in grants:
            grant.check()
        return grants

    def notify(self, caller: Caller, waiters: int) -> Steps[None]:
        grant = self._checked(self._lock.releasable(caller))[-1]
        return self.condition.notify(caller.session, grant, waiters)

    def _new_wait(self, caller: Caller, timeout: float, interrupt: Interrupt | None) -> Wait:
        return Wait(caller.session.runtime, self._lock.options.name, timeout, interrupt)

    def wait(self, caller: Caller, timeout: float, interrupt: Interrupt | None) -> Steps[bool]:
        return self._wait(caller, self._new_wait(caller, timeout, interrupt))

    async def _wait(self, caller: Caller, wait: Wait) -> bool:
        options, grants = self._lock.options, self._checked(self._lock.own(caller))
        found = caller.registry.find(options, caller)
        if any(one.grant and one.entry.options.mode == "shared" for one in found):
            raise DeadlockError(CANNOT_AWAIT, options.name)
        return await self.condition.wait(caller.session, grants, wait)

    async def wait_for(
        self,
        caller: Caller,
        predicate: Callable[[], Any],
        timeout: float,
        interrupt: Interrupt | None,
    ) -> Any:
        wait = self._new_wait(caller, timeout, interrupt)
        while not (result := await result_of(predicate())) and not wait.is_over():
            await self._wait(caller, wait)
        return result


class JobTaker(OneName):
    """Takes jobs from a queue, which only a `with` block does."""

    def __init__(self, queue: jobs.Jobs) -> None:
        super().__init__(queue.options)
        self.queue = queue

    def acquire(
        self, caller: Caller, wait: Wait, count: int, fields: bytes, scope: Scope | None
    ) -> Steps[Any]:
        return self.queue.take(caller.session, self.new_ownership(caller, scope), wait, fields)

    def timed_out(self, timeout: float, fields: bytes) -> DlockError:
        if fields:  # those of a claim
            reason = "it has ended, or was claimed already"
            return LockLostError(f"that grant no longer has the job: {reason}", self.options.name)
        return AcquireTimeout(f"no job could run for {timeout:g} seconds", self.options.name)

    def end_block(self, caller: Caller, count: int, acquired: Any, raised: Any) -> Releasing:
        """Only a loss, an interruption or a cancellation leaves the job unfinished.

        An outage is raised, unlike at the end of other blocks, because the job may then run again.
        """
        return jobs.release(acquired, finished=raised is None or issubclass(raised, Exception))

    def is_unreleased(self, acquired: Any) -> bool:
        return super().is_unreleased(acquired.grant)

    def current_grant(self, caller: Caller) -> None:
        """A job's grant is reached only through its block."""
