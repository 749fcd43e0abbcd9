"""A command or a script call, and what became of it."""

from __future__ import annotations

import functools
import hashlib
import math
from typing import Any

import redis

from dlock._runtime.base import Parker
from dlock._transport.resp import pack

UNSENT = redis.ConnectionError("The request was cut short")


class Request:
    __slots__ = (
        "acks",
        "asking",
        "data",
        "outcome",
        "parker",
        "replicas",
        "sent",
        "unanswered",
        "waits_on",
    )

    def __init__(self, data: bytes) -> None:
        self.data = data
        self.outcome: Any = UNSENT  # the reply, or an error
        self.sent = 0.0  # just before the last copy left
        self.unanswered = 0  # copies that left and got no reply: they may have run, or may yet
        self.asking = False  # it goes to a node to which its slot is migrating
        self.replicas = 0  # how many have to acknowledge it
        self.acks: Any = 0  # how many did, or the error that WAIT gave
        self.waits_on: object = None  # the connection from which its caller expects the outcome
        self.parker: Parker | None = None  # of that caller, if it has had to park


class Script:
    def __init__(self, source: bytes) -> None:
        self.source = source
        self.sha = sha = hashlib.sha1(source, usedforsecurity=False).hexdigest()
        # EVALSHA, packed but for its key and three arguments
        self.template = b"*7" + pack("EVALSHA", sha, 1)[2:] + b"$%d\r\n%b\r\n$%d\r\n%b\r\n%b"


@functools.lru_cache(1024)
def _packed(suffix: tuple[bytes, bytes]) -> bytes:
    return pack(*suffix)[4:]


class Call(Request):
    """A script call. The router packs it, since its last arguments depend on the server."""

    __slots__ = ("args", "body", "confirm", "expires", "frees", "key", "script", "takes")

    def __init__(
        self,
        script: Script,
        key: bytes,
        body: bytes,
        confirm: bytes | None = None,
        frees: bool = False,
    ) -> None:
        Request.__init__(self, b"")
        self.script, self.key, self.body = script, key, body
        self.args: tuple[bytes, ...] = ()  # raw bytes, which follow the usual arguments
        self.confirm = confirm  # a reply with this in it counts only once replicas have the write
        self.frees = frees  # it gives something up, which a deposed primary must not alone know
        self.expires = math.inf  # after this, Redis might take a copy for a new request
        self.takes = 0.0  # the lease of the new hold that it asks for, if it does

    def pack(self, suffix: tuple[bytes, bytes], whole: bool = False) -> None:
        """`whole` sends the script itself, for a server that does not have it."""
        script, key, body = self.script, self.key, self.body
        if whole or self.args:
            command = ("EVAL", script.source) if whole else ("EVALSHA", script.sha)
            self.data = pack(*command, 1, key, body, *suffix, *self.args)
        else:
            self.data = script.template % (len(key), key, len(body), body, _packed(suffix))
