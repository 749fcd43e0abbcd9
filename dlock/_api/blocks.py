"""Pairs the end of a `with` block with its start, which may have been on another thread or task."""

from __future__ import annotations

import dis
from collections.abc import Callable
from types import FrameType
from typing import Any

from dlock._session.owners import Block, Owner
from dlock._session.session import Session

_WITH = {code for name, code in dis.opmap.items() if name in ("BEFORE_WITH", "BEFORE_ASYNC_WITH")}


def _user_frame(frame: FrameType) -> FrameType:
    """An `ExitStack` enters and exits in frames of its own."""
    while frame.f_globals.get("__name__") == "contextlib" and frame.f_back:
        frame = frame.f_back
    return frame


class OpenBlock(Block):
    __slots__ = ("caller", "grant", "is_statement", "session")

    session: Session
    caller: Owner

    def __init__(self, frame: FrameType) -> None:
        self.is_statement = frame.f_code.co_code[frame.f_lasti] in _WITH
        Block.__init__(self, frame if self.is_statement else _user_frame(frame))
        self.grant: Any = None  # until it has been acquired


class OpenBlocks:
    """A handle's. Python tells `__exit__` nothing, but calls it from the frame of `__enter__`."""

    __slots__ = ("_by_frame", "_prune_at")

    def __init__(self) -> None:
        self._by_frame: dict[FrameType, tuple[OpenBlock, ...]] = {}
        self._prune_at = 64

    def __reduce__(self) -> tuple[Any, ...]:
        return OpenBlocks, ()

    def open(self, block: OpenBlock, session: Session, caller: Owner) -> None:
        if len(self._by_frame) > self._prune_at:
            # Some programs call `__enter__`, and then `release`.
            for other in self._called():
                if not other.grant._is_owed():
                    self.close(other)
            self._prune_at = 2 * len(self._by_frame) + 64
        block.session, block.caller = session, caller
        self._by_frame[block.frame] = (*self._by_frame.get(block.frame, ()), block)

    def find(self, frame: FrameType, own_grant: Callable[[], Any]) -> OpenBlock | None:
        """A wrapper exits in another frame. It gets the block of its own grant, or the oldest."""
        if blocks := self._by_frame.get(frame) or self._by_frame.get(_user_frame(frame)):
            return blocks[-1]
        held = [block for block in self._called() if block.grant._is_owed()]
        if held and (grant := own_grant()):
            return next((block for block in reversed(held) if block.grant is grant), None)
        return held[0] if held else None

    def close(self, block: OpenBlock) -> None:
        blocks = self._by_frame.pop(block.frame, ())
        if blocks != (block,) and (others := tuple(one for one in blocks if one is not block)):
            self._by_frame[block.frame] = others

    def _called(self) -> list[OpenBlock]:
        """Those that an explicit call of `__enter__` has acquired."""
        blocks = (block for blocks in self._by_frame.copy().values() for block in blocks)
        return [block for block in blocks if block.grant and not block.is_statement]
