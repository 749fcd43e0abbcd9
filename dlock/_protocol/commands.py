"""A user's own commands and their replies, as lua/requests/transaction.lua takes and gives them."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple
from urllib.parse import unquote_to_bytes

import redis
from redis.connection import Encoder  # type: ignore[attr-defined]

from dlock._errors import UnavailableError
from dlock._protocol.options import Options
from dlock._protocol.replies import Reply
from dlock._transport.resp import Parser

MOST_WORDS = 7000  # Lua can pass on no more than 8,000

ENCODER = Encoder("utf-8", "strict", False)  # type: ignore[no-untyped-call]

_UNSAFE = {b"SELECT", b"SWAPDB", b"FLUSHDB", b"FLUSHALL"}  # they would take the lock's key away
_FAULTS = {
    "unknown": "Redis has no such command",
    "arity": "it has the wrong number of arguments",
    "noscript": "Redis does not let a script run it",
    "keys": "Redis would not name its keys; it is malformed, or the user lacks command|getkeys",
    "slot": "in a Cluster its keys must be in the lock's slot, so put {tag} in each of them",
}


class Command(NamedTuple):
    name: str
    words: list[bytes]
    options: dict[str, Any]  # that redis-py needs to parse its reply


def command(args: Sequence[Any], options: dict[str, Any], locks: Sequence[Options]) -> Command:
    """`args` and `options` are those of redis-py's `execute_command`."""
    first, *rest = (bytes(ENCODER.encode(arg)) for arg in args)  # type: ignore[no-untyped-call]
    name, words = first.decode(errors="replace").upper(), [*first.split(), *rest]
    if not first.split() or words[0].upper() in _UNSAFE:
        raise ValueError(f"{name!r} cannot be part of a transaction")
    if len(words) > MOST_WORDS:
        raise ValueError(f"{name} has over {MOST_WORDS:,} arguments; split it into several")
    if any(lock.key in words for lock in locks):
        raise ValueError(f"{name} names the lock's own key, which only dlock may touch")
    return Command(name, words, {key: options[key] for key in options if key != "keys"})


def refusal(fault: str, number: int, refused: Command, lock: Options) -> Exception:
    about = f"nothing was written, because of command {number} ({refused.name})"
    if fault == "denied":
        error = UnavailableError(f"{about}: the user has no right to it or its keys", lock.name)
        error.__cause__ = redis.exceptions.NoPermissionError(refused.name)
        return error
    tag = lock.key[lock.key.index(b"{") : lock.key.index(b"}") + 1].decode(errors="replace")
    return ValueError(f"{about}: {_FAULTS[fault].format(tag=tag)}")


@functools.cache
def _callbacks() -> Any:
    return redis.Redis(protocol=2).response_callbacks  # it never connects


def results(commands: Sequence[Command], reply: Reply) -> list[Any]:
    """As a redis-py pipeline gives them. A command that failed has its error."""
    replies = Parser().feed(reply.attachment or unquote_to_bytes(reply.answer.partition(b" ")[2]))
    return [_parse(command, one) for command, one in zip(commands, replies, strict=True)]


def _parse(command: Command, reply: Any) -> Any:
    parse = _callbacks().get(command.name)
    return parse(reply, **command.options) if parse and not isinstance(reply, Exception) else reply
