"""RESP2, the little of it that dlock speaks once redis-py has connected.

redis-py's own send and read cannot be shared between callers, and take longer.
"""

from __future__ import annotations

from typing import Any

import redis
from redis.connection import DefaultParser

_BULK, _ARRAY, _INTEGER, _STATUS, _ERROR = b"$*:+-"
_THREE = b"$%d\r\n%b\r\n" * 3
_NOT_RESP = "The server does not speak the Redis protocol"


def pack(*words: bytes | str | int) -> bytes:
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)


class Parser:
    """Turns bytes into replies, in linear time however they are cut up.

    An error reply becomes redis-py's exception, and is not raised.
    """

    def __init__(self) -> None:
        self._chunks: list[bytes] = []  # the start of an unfinished item
        self._missing = 0  # how many more bytes that item needs, at least
        self._arrays: list[tuple[list[Any], int]] = []  # unfinished, each with its length

    def feed(self, data: bytes) -> list[Any]:
        """The replies that the data completes."""
        if not (self._chunks or self._arrays):
            # Shortcuts for the usual cases: exactly one string, or exactly one pub/sub message.
            size, _, body = data.partition(b"\r\n")
            if size == b"$%d" % (len(body) - 2):
                return [body[:-2]]
            if size == b"*3" and len(lines := body.split(b"\r\n", 6)) == 7:
                words = event, channel, text = lines[1::2]
                if body == _THREE % (len(event), event, len(channel), channel, len(text), text):
                    return [words]
        if self._chunks:
            self._chunks.append(data)
            self._missing -= len(data)
            if self._missing > 0:
                return []
            data, self._chunks = b"".join(self._chunks), []
        return self._parse(data)

    def _parse(self, data: bytes) -> list[Any]:
        replies: list[Any] = []
        at, size, arrays = 0, len(data), self._arrays
        while at < size:
            end = data.find(b"\r\n", at)
            kind, line, after = data[at], data[at + 1 : end], end + 2
            item: Any
            if end >= 0 and kind == _BULK and line != b"-1":
                length = int(line) if end - at < 10 and line.isdigit() else _integer(line)
                start, after = after, after + length + 2
                item = data[start : after - 2]
            elif end >= 0:
                item = _simple(kind, line)
            if end < 0 or after > size:
                self._chunks, self._missing = [data[at:]], after - size
                break
            at = after
            if kind == _ARRAY and _integer(line) > 0:
                arrays.append((item, int(line)))
            elif not arrays:
                replies.append(item)
            elif whole := self._add_to_array(item):
                replies.append(whole)
        return replies

    def _add_to_array(self, item: Any) -> Any:
        """Returns the outermost array, if the item completes it."""
        while self._arrays:
            array, length = self._arrays[-1]
            array.append(item)
            if len(array) < length:
                return None
            item = self._arrays.pop()[0]
        return item


def _simple(kind: int, line: bytes) -> Any:
    if kind == _INTEGER:
        return _integer(line)
    if kind == _STATUS:
        return line
    if kind == _ERROR:
        return DefaultParser.parse_error(line.decode(errors="replace"))  # type: ignore[no-untyped-call]
    if kind in (_ARRAY, _BULK):
        return [] if kind == _ARRAY else None
    raise redis.InvalidResponse(_NOT_RESP)


def _integer(line: bytes) -> int:
    if len(line) > 100 or not line.removeprefix(b"-").isdigit():
        raise redis.InvalidResponse(_NOT_RESP)
    return int(line)


def parse_info(reply: object) -> dict[str, str]:
    """The fields of INFO's reply; none if it was refused."""
    lines = reply.decode(errors="replace").splitlines() if isinstance(reply, bytes) else []
    return dict(line.split(":", 1) for line in lines if ":" in line)
