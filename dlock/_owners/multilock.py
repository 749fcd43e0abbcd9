"""Acquires, re-enters and releases several names as one, for whoever is calling."""

from __future__ import annotations

import hashlib
import itertools
from typing import Any, Self

from dlock._errors import DlockError
from dlock._owners.flows import Scope
from dlock._owners.kinds import ReentrantLock
from dlock._owners.owned import CallersRelease
from dlock._owners.ownership import Caller, Ownership
from dlock._primitives import multilock
from dlock._primitives.multilock import Group, MultiGrant, group_of
from dlock._protocol.options import OnLost, Options
from dlock._protocol.text import escape
from dlock._runtime.base import Steps
from dlock._session.grant import Grant
from dlock._session.table import entry_of
from dlock._session.wait import Wait


class OwnedMultiLock:
    def __init__(
        self, each: list[Options], on_lost: OnLost | None, grant_type: type[MultiGrant]
    ) -> None:
        self.each, self.options = each, each[0]
        self.names = tuple(options.name for options in each)
        self.locks = [ReentrantLock(options) for options in each]
        self._on_lost, self._grant_type = on_lost, grant_type
        # The same for every handle with these names, since those are the same multilock.
        self._id = hashlib.sha256(" ".join(map(escape, self.names)).encode()).digest()

    def acquire(
        self, caller: Caller, wait: Wait, count: int, fields: bytes, scope: Scope | None
    ) -> Steps[MultiGrant | None]:
        acquirer = _Acquirer(self, caller, wait, scope)
        return multilock.acquire(caller.session, self.each, acquirer, wait)

    def enter_group(self, grants: list[Grant]) -> MultiGrant:
        """Re-enters the group of these grants, or makes one that each grant's record points to."""
        holders = (entry_of(grant).holder for grant in grants)
        records = [holder for holder in holders if isinstance(holder, Ownership)]
        group = self._group_among(records[:1])
        if group is None or group.grants != grants:
            group = Group(grants, self._grant_type)
            for one in records:
                held = {id: other for id, other in (one.groups or {}).items() if other.holds}
                one.groups = held | {self._id: group}
        group.enter(self._on_lost)
        return group.multigrant

    def _group_among(self, records: list[Ownership]) -> Group | None:
        groups = (one.groups.get(self._id) for one in records if one.groups)
        return next((group for group in groups if group and group.holds), None)

    def _find_group(self, caller: Caller, to_release: bool = False) -> Group | None:
        """Any of the locks may lead to it, since the caller may have released some by hand."""
        for lock in self.locks:
            records = lock.releasable(caller) if to_release else lock.own(caller)
            if group := self._group_among(records):
                return group
        return None

    def release(self, caller: Caller, count: int, grant: Grant | None) -> CallersRelease:
        return _MultiRelease(caller, self, self._find_group(caller, to_release=True))

    def end_block(self, caller: Caller, count: int, acquired: Any, raised: Any) -> CallersRelease:
        group = group_of(acquired)
        held = group if group.holds else self._find_group(caller, to_release=True)
        return _MultiRelease(caller, self, held, work_is_done=True)

    def is_unreleased(self, acquired: Any) -> bool:
        return bool(group_of(acquired).holds)

    def timed_out(self, timeout: float, fields: bytes) -> DlockError:
        return self.locks[0].timed_out(timeout, fields)

    def current_grant(self, caller: Caller) -> MultiGrant | None:
        group = self._find_group(caller)
        return group.multigrant if group and group.multigrant.valid else None

    def hold_count(self, caller: Caller) -> int:
        grant = self.current_grant(caller)
        return len(group_of(grant).holds) if grant else 0

    async def extend(self, caller: Caller, span: float | None) -> None:
        for lock in self.locks:
            await lock.extend(caller, span)


class _Acquirer:
    """One call of `acquire`, as `multilock.Acquirer` describes it."""

    def __init__(
        self, owned: OwnedMultiLock, caller: Caller, wait: Wait, scope: Scope | None
    ) -> None:
        self._locks, self._caller, self._wait, self._scope = owned.locks, caller, wait, scope
        self._owned = owned

    def is_new(self, index: int) -> bool:
        return not self._caller.registry.find(self._locks[index].options, self._caller)

    def holder(self, index: int) -> Ownership:
        return self._locks[index].new_ownership(self._caller, self._scope)

    def acquire(self, index: int) -> Steps[Grant | None]:
        return self._locks[index].acquire(self._caller, self._wait, scope=self._scope)

    def adopt(self, grants: list[Grant]) -> MultiGrant:
        return self._owned.enter_group(grants)


class _MultiRelease(CallersRelease):
    def __init__(
        self, caller: Caller, owned: OwnedMultiLock, group: Group | None, work_is_done: bool = False
    ) -> None:
        """Without a group, only a named owner can have anything to release: in other clients."""
        grants = group.grants if group else itertools.repeat(None)
        wanted = [(lock, 1, grant) for lock, grant in zip(owned.locks, grants, strict=False)]
        may_hold = group or owned.options.named
        super().__init__(caller, wanted[::-1] if may_hold else (), work_is_done)
        self._refusal = None if may_hold else owned.locks[0].not_held()
        self._group, self._holds = group, len(group.holds) if group else 0

    def begin(self) -> Self:
        super().begin()
        if self._group:
            self._group.leave(self._holds)
        return self
