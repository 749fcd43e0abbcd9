"""Pairs the end of a `with` block with its start, which may have been on another thread or task.

Python tells `__exit__` nothing about which block is ending. But a `with` statement, like an
`ExitStack`, looks `__exit__` up before it calls `__enter__`, and keeps the result until the block
ends. So here each lookup gives a new function, which has a `Block` of its own. The `__enter__` that
follows from the same frame puts its grant into that block.

Programs also call `__enter__` and `__exit__` by hand, as a wrapper around a lock does. The handle
keeps a list of those blocks, from which `_find_unpaired` chooses.
"""

from __future__ import annotations

import functools
import math
import os
import sys
import threading
import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any

from dlock._owners.flows import Scope, is_called_from, is_generator
from dlock._owners.owned import Owned, Releasing
from dlock._owners.ownership import Caller
from dlock._session.wait import Interrupt, Wait

_latest = threading.local()  # its `block` is a weak reference to that of the thread's last lookup


class Block(Scope):
    __slots__ = ("acquired", "caller", "handle", "origin")

    caller: Caller  # set when the block is entered

    def __init__(self, handle: object, origin: FrameType | None) -> None:
        """`handle` is None if `__exit__` was looked up on the class, as `ExitStack` does."""
        Scope.__init__(self)
        self.handle = handle
        self.origin = origin  # the frame that looked `__exit__` up, or called `__enter__` by hand
        self.acquired: Any = None  # from the end of `__enter__` until the block ends


class ExitForEachBlock:
    """The descriptor for `__exit__` or `__aexit__`. It calls `end(block, handle, *exc_info)`."""

    def __init__(self, end: Callable[..., Any]) -> None:
        self._end = end

    def __get__(self, handle: object, cls: type | None = None) -> Callable[..., Any]:
        block = Block(handle, sys._getframe().f_back)
        _latest.block = weakref.ref(block)
        if handle is None:
            return functools.partial(self._end, block)
        return functools.partial(self._end, block, handle)


def _if_generator(frame: FrameType | None) -> FrameType | None:
    """Any other function may return with the block still open, and its frame must not be kept."""
    return frame if is_generator(frame) else None


class Blocks:
    """The base of everything that `with` can hold. The attributes are what a block asks for."""

    _owned: Owned
    _timeout, _count, _fields = math.inf, 1, b""
    _interrupt: Interrupt | None = None
    _outlasts_restart = False  # see `Wait`
    _unpaired: dict[Block, None] | None = None  # the blocks that were entered by hand, oldest first
    _prune_at = 64

    def __getstate__(self) -> dict[str, Any]:
        """A pickled copy has no open blocks."""
        return {name: value for name, value in vars(self).items() if name != "_unpaired"}

    def _open_block(self, frame: FrameType | None) -> Block:
        """The block for a call of `__enter__` from that frame."""
        reference = getattr(_latest, "block", None)
        block: Block | None = reference and reference()
        if not (frame and block and self._is_lookup_for(block, frame)):
            # A call by hand: no `__exit__` was looked up for it, and none is sure to come.
            block = Block(self, frame)
            block.open(_if_generator(frame), will_end=False)
        elif block.handle is None:  # an ExitStack: the block's code is in the stack's caller
            block.open(_if_generator(frame.f_back), will_end=True)
            block.origin = None  # that frame refers to the stack, which the block must not keep
        else:  # a `with` statement
            block.open(frame, will_end=True)
        block.handle, _latest.block = self, None
        return block

    def _is_lookup_for(self, block: Block, frame: FrameType) -> bool:
        if block.handle is None:
            return block.origin is frame
        # A proxy for the handle, such as werkzeug's, makes the lookup in a frame of its own.
        return block.handle is self and is_called_from(block.origin, frame)

    async def _enter(self, caller: Caller, block: Block) -> Any:
        owned, block.caller = self._owned, caller
        try:
            if not block.will_end:
                self._add_unpaired(block)
            wait = Wait(caller.session.runtime, owned.options.name, self._timeout, self._interrupt)
            if self._outlasts_restart:
                wait.timeout_after_restart = self._timeout
            acquired = await owned.acquire(caller, wait, self._count, self._fields, block)
            if acquired is None:
                raise owned.timed_out(self._timeout, self._fields)
        except BaseException:
            self._close_block(block)
            raise
        block.acquired = acquired  # no call from here on, at which Ctrl-C could leave a hold behind
        return acquired

    def _add_unpaired(self, block: Block) -> None:
        unpaired = vars(self).setdefault("_unpaired", {})
        if len(unpaired) > self._prune_at:  # some programs call `__enter__`, and then `release`
            for other, acquired in self._entered_by_hand().items():
                if not self._owned.is_unreleased(acquired):
                    self._close_block(other)
            self._prune_at = 2 * len(unpaired) + 64
        unpaired[block] = None

    def _entered_by_hand(self) -> dict[Block, Any]:
        """With what each has acquired, which is read once since another thread may end it."""
        return {
            one: acquired for one in (self._unpaired or {}).copy() if (acquired := one.acquired)
        }

    def _close_block(self, block: Block) -> None:
        block.close()
        if self._unpaired:
            self._unpaired.pop(block, None)
        block.acquired = block.origin = None

    def _block_to_end(self, looked_up: Block, caller: Callable[[], Caller | None]) -> Block | None:
        """The block that a call of `__exit__` ends. With None, that call is a bare release."""
        block: Block | None = looked_up
        if not (looked_up.acquired and looked_up.handle is self):
            while block := self._find_unpaired(looked_up.origin, caller()):
                if self._unpaired and self._unpaired.pop(block, False) is None:
                    break  # or else another thread has just chosen the same block
        # The grant in a block that came with a fork is the parent's, and means nothing here.
        return block if block and block.caller.session.table.pid == os.getpid() else None

    def _find_unpaired(self, frame: FrameType | None, caller: Caller | None) -> Block | None:
        """Chooses among the blocks that were entered by hand, for an `__exit__` in that frame."""
        blocks = self._entered_by_hand()
        # A function ends the block that it began, on whichever thread it has been resumed.
        if same_frame := [block for block in blocks if frame and block.origin is frame]:
            return same_frame[-1]
        # A wrapper usually ends a block on the thread or task that began it. If several flows of
        # the thread have one, it is that of the calling flow's grant.
        grant = self._owned.current_grant(caller) if caller and blocks else None
        if own := [block for block in blocks if block.caller is caller]:
            return ([block for block in own if blocks[block] is grant] or own)[-1]
        # Otherwise the wrapper was handed to another thread, as through an executor.
        for block, acquired in blocks.items():
            if acquired is grant or (not grant and self._owned.is_unreleased(acquired)):
                return block
        return None

    def _release_of(self, block: Block, raised: object) -> Releasing:
        """Closes the block last, so that after Ctrl-C the caller can look for it again."""
        release = self._owned.end_block(block.caller, self._count, block.acquired, raised)
        self._close_block(block)
        return release
