"""A script, and one call of it."""

from __future__ import annotations

import hashlib
import math

import redis

from dlock._net.resp import pack

_UNANSWERED = redis.ConnectionError("The request was cut short")


class Script:
    def __init__(self, source: bytes) -> None:
        self.source = source
        sha = hashlib.sha1(source, usedforsecurity=False).hexdigest()
        # EVALSHA, packed but for its key and two arguments
        self.template = b"*6" + pack("EVALSHA", sha, 1)[2:] + b"$%d\r\n%b\r\n$%d\r\n%b\r\n%b"


class Call:
    """A script call, and what became of it."""

    outcome: bytes | Exception = _UNANSWERED
    sent = 0.0  # just before the copy that was answered left
    doubts = 0  # copies that left and were not answered: they may have run, or may yet
    confirm: bytes | None = None  # a reply with this in it counts only once replicas have the write
    frees = False  # it gives something up, which a deposed primary must not be alone in knowing
    perishes = math.inf  # after this, Redis might take a copy for a new request

    def __init__(self, script: Script, key: bytes, body: bytes) -> None:
        self.script, self.key, self.body = script, key, body

    def pack(self, bus: bytes) -> bytes:
        key, body = self.key, self.body
        return self.script.template % (len(key), key, len(body), body, bus)

    def answer(self, reply: object) -> bool:
        """Returns whether the reply is the script's own, rather than an error."""
        self.doubts -= 1
        if type(reply) is bytes:
            self.outcome = reply
            return True
        self.outcome = reply if isinstance(reply, Exception) else redis.InvalidResponse(reply)
        return False
