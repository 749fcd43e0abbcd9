"""A command or a script call, and what became of it.

A request that gets no reply is sent again, and its first copy may still arrive, at any later time.
Redis knows a copy only for as long as it remembers the call. So such a call carries a *window*: two
times on the server's clock, no further apart than Redis's memory of it lasts. The script refuses to
run outside the window. Any two copies that do run are therefore close enough for the second to be
recognized. If the client is wrong about the server's clock, that costs a refusal, which tells it
the right time.
"""

from __future__ import annotations

import functools
import hashlib
from typing import Any

import redis

from dlock._runtime.base import Parker
from dlock._transport.resp import pack

UNSENT = redis.ConnectionError("The request was cut short")

SLOWEST_UPLOAD = 32 * 1024  # bytes a second
_CLOCK_MARGIN = 0.1  # the part of a window that lies before the sending, in case the clocks drift


class Request:
    __slots__ = (
        "_data", "acks", "asking", "outcome", "parker", "replicas", "sent", "unanswered",
        "upload_time", "waits_on",
    )  # fmt: skip

    def __init__(self, data: bytes) -> None:
        self._data = data
        self.upload_time = 0.0  # how long it may take to reach Redis, because of its size
        self.asking = False  # it goes to a node to which its slot is migrating
        self.replicas = 0  # how many have to acknowledge it

        self.outcome: Any = UNSENT  # the reply, or an error
        self.acks: Any = 0  # how many replicas acknowledged it, or the error that WAIT gave
        self.sent = 0.0  # just before the last copy left
        self.unanswered = 0  # copies that left and got no reply: they may have run, or may yet
        self.waits_on: object = None  # the connection from which its caller expects the outcome
        self.parker: Parker | None = None  # of that caller, if it has had to park

    def encode(self, now: float) -> bytes:
        """The bytes of a copy that leaves now."""
        return self._data


class Script:
    def __init__(self, source: bytes) -> None:
        self.source = source
        self.sha = sha = hashlib.sha1(source, usedforsecurity=False).hexdigest()
        # EVALSHA, packed but for its key and arguments: without a window, and with one
        head = pack("EVALSHA", sha, 1)[2:] + b"$%d\r\n%b\r\n$%d\r\n%b\r\n%b"
        self.templates = b"*7" + head, b"*9" + head + b"$15\r\n%015d\r\n" * 2


@functools.lru_cache(1024)
def _packed(words: tuple[bytes, bytes]) -> bytes:
    return pack(*words)[4:]


class Call(Request):
    """A script call. ARGV is its body, two words about the server, its window, and its `args`."""

    __slots__ = (
        "_window", "about_server", "args", "body", "bulk", "clock_offset", "confirm", "frees",
        "key", "met_outage", "needs_history", "remembered", "repeatable", "script", "whole",
    )  # fmt: skip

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
        self.confirm = confirm  # a reply with this in it counts only once replicas have the write
        self.frees = frees  # it gives something up, which a deposed primary must not alone know
        self.args: tuple[bytes, ...] = ()  # see `attach`
        self.bulk = False  # it or its reply may be large, so it must not be in other calls' way
        self.needs_history = 0.0  # how many seconds of writes the server must not have forgotten
        self.remembered = 0.0  # for how long Redis would know a copy. If 0, the call has no window.
        self.repeatable = False  # only a stray copy could do harm, so a resend may get a new window
        self.met_outage = False  # an attempt has failed, and was followed by another

        # Set by the router, for the node that the call is about to go to
        self.about_server = b"", b""  # the suffix of its channels' names, and its run id
        self.clock_offset = 0.0
        self.whole = False  # the script itself is sent, and not only its hash

    def attach(self, args: tuple[bytes, ...]) -> None:
        """Adds a user's data. The script has to remember this call until its window ends."""
        self.args, self.bulk = args, True
        self.upload_time = sum(map(len, args)) / SLOWEST_UPLOAD

    def may_have_new_window(self) -> bool:
        """A copy that may have run could be forgotten by the time that a later window ends."""
        return self.repeatable or not self.unanswered

    def encode(self, now: float) -> bytes:
        script, key, body, about = self.script, self.key, self.body, self.about_server
        if not (remembered := self.remembered):
            if not self.whole:
                return script.templates[0] % (len(key), key, len(body), body, _packed(about))
            return pack("EVAL", script.source, 1, key, body, *about)
        if self.may_have_new_window():
            start = int((now + self.clock_offset - remembered * _CLOCK_MARGIN) * 1000)
            self._window = start, start + int((remembered + self.upload_time) * 1000)
        start, end = self._window
        if not (self.whole or self.args):
            return script.templates[1] % (
                len(key),
                key,
                len(body),
                body,
                _packed(about),
                start,
                end,
            )
        command = ("EVAL", script.source) if self.whole else ("EVALSHA", script.sha)
        return pack(*command, 1, key, body, *about, start, end, *self.args)
