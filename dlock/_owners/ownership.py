"""Who took each grant, so that a later call can find the caller's grants again."""

from __future__ import annotations

import asyncio
import itertools
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable
from types import FrameType
from typing import Any

from dlock._owners.flows import (
    Flow,
    Scope,
    Variable,
    executor_of,
    frames_of,
    free_variables,
    running_greenlet,
)
from dlock._protocol.options import Options
from dlock._protocol.text import describe_caller, new_id
from dlock._session.grant import Grant
from dlock._session.session import Session
from dlock._session.table import Holder, SessionEntry, entry_of
from dlock._state.entry import FINAL, HELD, LOST, RELEASING, UNRELEASED, Loss

REMEMBERED = 1024  # lost holds that a session keeps, so that their release can raise LockLostError

registries: weakref.WeakValueDictionary[bytes, Registry] = weakref.WeakValueDictionary()


class Caller:
    """A thread or a task, as one session knows it."""

    __slots__ = (
        "executor", "free_variables", "id", "is_alive", "is_daemon", "registry", "runner",
        "session", "thread", "who",
    )  # fmt: skip

    def __init__(self, registry: Registry, name: str, is_alive: Callable[[], Any]) -> None:
        self.registry, self.session, self.is_alive = registry, registry.session, is_alive
        self.id = registry.new_owner_id()
        self.who = describe_caller(name)
        self.thread = threading.get_ident()
        self.runner: Callable[[], Any] | None = None  # a weak reference to its task or greenlet
        # These are set only for a thread.
        self.is_daemon = False
        self.executor: object = None
        self.free_variables: list[Variable] | None = None

    def as_holder(self) -> Holder:
        """For a latch or a barrier, whose entry ends with the call and need not be found again."""
        return Holder(self.id, self.who)


class Handle:
    """What a user's handle keeps of its holds."""

    __slots__ = ("last_lost", "options")

    def __init__(self, options: Options) -> None:
        self.options = options
        # The session may forget a lost hold, but the handle that took it still has to report it.
        self.last_lost: Ownership | None = None

    def __getstate__(self) -> tuple[dict[str, Any] | None, dict[str, Any]]:
        """A pickled copy holds nothing, and so has lost nothing."""
        return getattr(self, "__dict__", None), {"options": self.options, "last_lost": None}


class Ownership(Holder):
    """The record of who made one acquire, and from where."""

    __slots__ = (
        "_scope", "caller", "entry", "flow", "groups", "handle", "is_listed", "shares_thread",
    )  # fmt: skip

    entry: SessionEntry  # set by `on_change`, before the record is listed

    def __init__(
        self, handle: Handle, caller: Caller, scope: Scope | None, owner: bytes | None = None
    ) -> None:
        """`owner` is the id to give to Redis, if that is not to be the caller's own."""
        registry, free_variables = caller.registry, caller.free_variables
        self.flow = flow = (
            None if free_variables is None else Flow(free_variables, caller.executor is not None)
        )
        if flow and flow.greenlet is not None and not registry.greenlets_are_threads:
            # Several greenlets of the thread may be asking at once, and must not share a hold.
            owner = owner or registry.new_owner_id()
        # Whether other flows of the same thread may hold this name, or be asking for it
        self.shares_thread = owner is not None and owner != caller.id
        self.owner, self.who = handle.options.owner or owner or caller.id, caller.who
        self.refuse_wait = None
        self.handle, self.caller, self.is_listed = handle, caller, False
        # Weak, so that a block that was dropped without being ended does not count as open.
        self._scope = scope and weakref.ref(scope)
        self.groups: dict[bytes, Any] | None = None  # by id: the multilocks that this is a part of

    @property
    def scope(self) -> Scope | None:
        """The `with` block that took the grant, if one did."""
        return self._scope() if self._scope else None

    @property
    def grant(self) -> Grant | None:
        """None once the holder has released it."""
        entry = self.entry
        return entry.grant if entry.state in UNRELEASED else None

    @property
    def listing_key(self) -> tuple[bytes, bytes]:
        return listing_key(self.handle.options, self.caller)

    def is_current(self) -> bool:
        """Whether the running code, for which `Registry.find` gave this record, owns the hold."""
        scope = self.scope
        if self.handle.options.owner or (scope and scope.is_current()):
            return True
        if scope and scope.began_in_other_job():
            return False
        return self.flow is None or self.flow.is_current()

    def is_alive(self) -> bool:
        if self.handle.options.owner or self.caller.is_alive():
            return True
        return (scope := self.scope) is not None and scope.will_end

    def is_daemon(self) -> bool:
        return self.caller.is_daemon and bool(self.caller.is_alive())

    def frames(self) -> list[FrameType]:
        caller, groups = self.caller, (self.groups or {}).values()
        # A multilock's locks all stall together, and one stack is enough.
        firsts = (entry_of(group.grants[0]) for group in groups if group.holds)
        is_shown = any(one is not self.entry and one.loss is Loss.STALLED for one in firsts)
        if is_shown or not caller.is_alive():
            return []
        runner = (self.flow and self.flow.runner) or (caller.runner and caller.runner())
        return frames_of(runner, caller.thread)

    def on_change(self, entry: SessionEntry) -> None:
        self.entry, state = entry, entry.state
        if state is HELD or state is RELEASING:
            if not self.is_listed:
                self.caller.registry.add(self)
                if state is HELD:
                    self.handle.last_lost = None
        elif state in FINAL:
            self.caller.registry.remove(self)
            if self.handle.last_lost is self:
                self.handle.last_lost = None
        elif state in UNRELEASED:
            self.handle.last_lost = self
            if not self.handle.options.detached:
                self.caller.registry.remember_lost(self)
            elif state is LOST:  # another process may have acquired for the owner by now
                self.caller.registry.remove(self)


def listing_key(options: Options, caller: Caller) -> tuple[bytes, bytes]:
    """Where a record is listed: under its name, and its handle's owner or else its caller."""
    return options.key, options.owner or caller.id


class _Life:
    """Lasts as long as the thread whose local storage holds it."""


class _UnfinishedTask(weakref.ref["asyncio.Task[Any]"]):
    """Gives the task until it is done. That is smaller than a closure, and there may be 100,000."""

    __slots__ = ()

    def __call__(self) -> Any:
        task = super().__call__()
        return None if task is None or task.done() else task


class Registry:
    """One session's callers, and the records of what they hold or are still releasing.

    It changes only with the session's mutex held. It is read without, so the lists are tuples.
    """

    def __init__(self, session: Session) -> None:
        self.session = session
        self.by_owner: dict[tuple[bytes, bytes], tuple[Ownership, ...]] = {}
        # By key: the records that other callers may need too, those of generators and of jobs.
        self._movable: dict[bytes, dict[Ownership, None]] = {}
        self._lost: OrderedDict[Ownership, None] = OrderedDict()
        self._ids = itertools.count(int(new_id(), 16))  # cheaper than a random id for each task
        self._threads = threading.local()
        self._tasks: weakref.WeakKeyDictionary[asyncio.Task[Any], Caller]
        self._tasks = weakref.WeakKeyDictionary()
        # gevent and eventlet replace `threading.local`, which makes each greenlet a caller.
        self.greenlets_are_threads = type(self._threads).__module__ != "_thread"
        registries[session.id] = self

    def new_owner_id(self) -> bytes:
        return b"%020x" % next(self._ids)

    def current_thread(self) -> Caller:
        caller: Caller | None = getattr(self._threads, "caller", None)
        if caller is None:
            thread = threading.current_thread()
            self._threads.life = life = _Life()
            caller = Caller(self, thread.name, weakref.ref(life))
            caller.is_daemon, caller.executor = thread.daemon, executor_of(thread)
            caller.free_variables = free_variables()
            if self.greenlets_are_threads and (greenlet := running_greenlet()) is not None:
                caller.runner = weakref.ref(greenlet)
            self._threads.caller = caller
        return caller

    def of_task(self, task: asyncio.Task[Any]) -> Caller:
        caller = self._tasks.get(task)
        if caller is None:
            caller = self._tasks[task] = Caller(self, task.get_name(), _UnfinishedTask(task))
            caller.runner = caller.is_alive
        return caller

    def find(self, options: Options, caller: Caller) -> tuple[Ownership, ...]:
        """What the caller's thread, task or named owner has on the name, oldest first.

        It includes what a generator has that is running here now, wherever that took it.
        """
        found = self.by_owner.get((options.key, options.owner or caller.id), ())
        if self._movable and not options.owner:
            moved = (one for one in self._movable_on(options) if one not in found)
            found += tuple(one for one in moved if (scope := one.scope) and scope.is_current())
        for one in found:
            self.session.table.release_if_call_failed(one.entry)
        return found

    def left_by_jobs(self, options: Options, caller: Caller) -> list[Ownership]:
        """What finished jobs of the caller's executor have left on the name."""
        return [
            one
            for one in (self._movable_on(options) if caller.executor else ())
            if one.caller.executor == caller.executor
            if one.flow and one.flow.is_finished_job(one.caller.thread)
        ]

    def _movable_on(self, options: Options) -> dict[Ownership, None]:
        return self._movable.get(options.key, {}).copy()

    def add(self, ownership: Ownership) -> None:
        options, caller = ownership.handle.options, ownership.caller
        where = options.key, options.owner or caller.id
        if ownership not in (listed := self.by_owner.get(where, ())):
            self.by_owner[where] = (*listed, ownership)
        is_movable = caller.executor or ((scope := ownership.scope) and scope.is_movable)
        if is_movable and not options.owner:
            self._movable.setdefault(options.key, {})[ownership] = None
        ownership.is_listed = True

    def remember_lost(self, ownership: Ownership) -> None:
        self.add(ownership)
        self._lost[ownership] = None
        if len(self._lost) > REMEMBERED:
            self.remove(next(iter(self._lost)))

    def remove(self, ownership: Ownership) -> None:
        if ownership.is_listed:
            where = key, _ = listing_key(ownership.handle.options, ownership.caller)
            listed = self.by_owner.get(where, ())
            if listed == (ownership,):
                del self.by_owner[where]
            elif ownership in listed:
                self.by_owner[where] = tuple(one for one in listed if one is not ownership)
            if self._movable and key in self._movable:
                self._movable[key].pop(ownership, None)
                if not self._movable[key]:
                    del self._movable[key]
            if self._lost:
                self._lost.pop(ownership, None)
            ownership.is_listed = False
        if ownership.flow:
            ownership.flow.end()
