"""RESP2, the little of it that dlock speaks once redis-py has connected.

Going through redis-py's own send and read took about a third of a client's time per request.
"""

from __future__ import annotations

import re
from typing import Any

import redis
from redis.connection import DefaultParser

_BULK = ord("$")
_MESSAGE = re.compile(rb"\*3\r\n\$[78]\r\n(s?message)\r\n\$(\d+)\r\n(.*)\r\n\$(\d+)\r\n(.*)\r\n")


def pack(*words: bytes | str | int) -> bytes:
    parts = [word if isinstance(word, bytes) else str(word).encode() for word in words]
    return b"*%d\r\n" % len(parts) + b"".join(b"$%d\r\n%b\r\n" % (len(p), p) for p in parts)


class Reader:
    """Turns bytes into replies. An error reply becomes redis-py's exception, and is not raised."""

    __slots__ = ("_rest", "replies")

    def __init__(self) -> None:
        self._rest = b""
        self.replies: list[Any] = []

    def feed(self, data: bytes) -> None:
        if not data:
            raise redis.ConnectionError("Connection closed by server")
        if not self._rest and data[0] == _BULK:  # nearly always one whole reply of a script
            size, _, body = data.partition(b"\r\n")
            if size == b"$%d" % (len(body) - 2):
                self.replies.append(body[:-2])
                return
        if not self._rest and (match := _MESSAGE.fullmatch(data)):  # or else one whole message
            event, size, channel, length, text = match.groups()
            if int(size) == len(channel) and int(length) == len(text):
                self.replies.append([event, channel, text])
                return
        data, at = self._rest + data, 0
        try:
            while at < len(data):
                reply, at = _parse(data, at)
                self.replies.append(reply)
        except EOFError:
            pass
        except ValueError:
            raise redis.InvalidResponse("The server does not speak the Redis protocol") from None
        self._rest = data[at:]


def _parse(data: bytes, at: int) -> tuple[Any, int]:
    end = data.find(b"\r\n", at)
    if end < 0:
        raise EOFError
    kind, line, at = data[at : at + 1], data[at + 1 : end], end + 2
    if kind == b"$":
        end = at + int(line)
        if end < at:
            return None, at
        if len(data) < end + 2:
            raise EOFError
        return data[at:end], end + 2
    if kind == b"*":
        items = []
        for _ in range(int(line)):
            item, at = _parse(data, at)
            items.append(item)
        return items, at
    if kind == b":":
        return int(line), at
    if kind == b"+":
        return line, at
    if kind == b"-":
        return DefaultParser.parse_error(line.decode(errors="replace")), at  # type: ignore[no-untyped-call]
    raise ValueError


def message_of(reply: object) -> bytes | None:
    """The text, if the reply is a published message."""
    return reply[2] if isinstance(reply, list) and reply[0] in (b"message", b"smessage") else None


def parse_info(reply: object) -> dict[str, str]:
    """The fields of INFO's reply; none if it was refused."""
    lines = reply.decode(errors="replace").splitlines() if isinstance(reply, bytes) else []
    return dict(line.split(":", 1) for line in lines if ":" in line)
