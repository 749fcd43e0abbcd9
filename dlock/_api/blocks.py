"""Pairs the end of a `with` block with its start, which may have been on another thread or task.

Python tells `__exit__` nothing about that. But it is called from the same frame as `__enter__`, or
by the same `ExitStack`.
"""

from __future__ import annotations

import dis
import sys
import weakref
from collections.abc import Callable
from types import FrameType
from typing import Any

from dlock._runtime.base import reraise_if_foreign
from dlock._session.owners import Block, Owner
from dlock._session.session import Session

_WITH = {code for name, code in dis.opmap.items() if name in ("BEFORE_WITH", "BEFORE_ASYNC_WITH")}

Origin = FrameType | weakref.ref[Any]


def calling_frame() -> FrameType:
    try:
        return sys._getframe(2)
    except ValueError as error:  # called from C, as an exit hook is
        reraise_if_foreign(error)
        return sys._getframe(1)


def _is_contextlibs(frame: FrameType) -> bool:
    return frame.f_globals.get("__name__") == "contextlib"


def _origin(frame: FrameType) -> Origin:
    stack = frame.f_locals.get("self") if _is_contextlibs(frame) else None
    return frame if stack is None else weakref.ref(stack)


class OpenBlock(Block):
    __slots__ = ("caller", "grant", "is_statement", "origin", "session")

    session: Session
    caller: Owner

    def __init__(self, frame: FrameType) -> None:
        self.is_statement = frame.f_code.co_code[frame.f_lasti] in _WITH
        self.origin = frame if self.is_statement else _origin(frame)
        while not self.is_statement and _is_contextlibs(frame) and frame.f_back:
            frame = frame.f_back
        Block.__init__(self, frame, self.is_statement)
        self.grant: Any = None  # until it has been acquired

    def will_end(self) -> bool:
        stack = self.origin() if isinstance(self.origin, weakref.ref) else None
        return self.is_statement or stack is not None


class OpenBlocks:
    """Those of one handle."""

    __slots__ = ("_by_origin", "_prune_at")

    def __init__(self) -> None:
        self._by_origin: dict[Origin, tuple[OpenBlock, ...]] = {}
        self._prune_at = 64

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenBlocks, ()

    def open(self, block: OpenBlock, session: Session, caller: Owner) -> None:
        if len(self._by_origin) > self._prune_at:
            # Some programs call `__enter__`, and then `release`.
            for other in self._unpaired():
                if not other.grant._is_owed():
                    self.close(other)
            self._prune_at = 2 * len(self._by_origin) + 64
        block.session, block.caller = session, caller
        self._by_origin[block.origin] = (*self._by_origin.get(block.origin, ()), block)

    def find(
        self, frame: FrameType, ask: Callable[[], tuple[Owner | None, Any]]
    ) -> OpenBlock | None:
        """`ask` gives the caller and its valid grant, by which a wrapper's block is found."""
        for block in reversed(
            self._by_origin.get(frame) or self._by_origin.get(_origin(frame), ())
        ):
            if block.grant:
                return block
        if not (blocks := self._unpaired()):
            return None
        caller, grant = ask()
        own = [block for block in reversed(blocks) if caller and block.caller.home == caller.home]
        best = [block for block in own if block.grant is grant]
        best += [block for block in own if not block.grant._is_valid()]
        best += [b for b in blocks if b.grant is grant or (not grant and b.grant._is_owed())]
        return best[0] if best else None

    def close(self, block: OpenBlock) -> None:
        blocks = self._by_origin.pop(block.origin, ())
        if blocks != (block,) and (others := tuple(one for one in blocks if one is not block)):
            self._by_origin[block.origin] = others

    def _unpaired(self) -> list[OpenBlock]:
        """Those that an explicit call of `__enter__` has acquired, oldest first."""
        blocks = (block for blocks in self._by_origin.copy().values() for block in blocks)
        return [block for block in blocks if block.grant and not block.is_statement]
