"""How users' text and times are written in Redis."""

from __future__ import annotations

import functools
import math
import os
import socket
from urllib.parse import quote, unquote

from dlock import _checks


def escape(text: str) -> str:
    """Users' text as one word that is safe inside JSON."""
    return quote(text, safe="", errors="surrogatepass")


def unescape(word: str) -> str:
    return unquote(word, errors="surrogatepass")


def key_of(namespace: str, name: str) -> bytes:
    # A leading "}" would leave the hash tag empty, and so part the key's slot from its channels'.
    guard = "\\" if name[0] in "}\\" else ""
    return f"{namespace}:{{{guard}{name}}}".encode("utf-8", "surrogatepass")


def name_of(namespace: str, key: bytes) -> str | None:
    """None for a key that `key_of` cannot have made."""
    try:
        name = key.decode("utf-8", "surrogatepass")[len(namespace) + 2 : -1].removeprefix("\\")
        return name if key_of(namespace, _checks.text(name, "name")) == key else None
    except ValueError:
        return None


_escape_host = functools.lru_cache(1)(escape)


def describe_caller(name: str) -> bytes:
    """An entry's `who`: the host, the pid, and the name of a thread or task."""
    return f"{_escape_host(socket.gethostname())} {os.getpid()} {escape(name[:100])}".encode()


def new_id() -> bytes:
    """Random, so that it is never reused."""
    return os.urandom(10).hex().encode()


def ms(seconds: float) -> int:
    return math.ceil(seconds * 1000)
