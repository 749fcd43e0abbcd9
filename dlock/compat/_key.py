"""redis-py's key: what dlock calls it, and what its value says about the holder."""

import contextlib
import hashlib
import math
import uuid
from typing import Any, NamedTuple

from redis.exceptions import ResponseError

from dlock.compat._steps import result

# Ends the token of a holder that will ring the bell. It is still a UUID4, with 90 random bits.
_MARK = "d10cbe11"
_LONGEST_NAME = 900  # in bytes; dlock takes 1,024 with the prefix

# A script, since key-prefixing clients know EVALSHA from redis-py's Lock, but not GET or PTTL.
_PEEK = f"""
local token = redis.call('get', KEYS[1]) or ''
return {{redis.call('pttl', KEYS[1]), string.sub(token, -{len(_MARK)}) == '{_MARK}' and 1 or 0}}
"""


class Holder(NamedTuple):
    """Whoever has the key."""

    expires_in: float  # 0 if the key is gone already
    rings: bool


def marked_token() -> bytes:
    """A new token, which tells waiters that they need not poll."""
    return (uuid.uuid4().hex[: -len(_MARK)] + _MARK).encode()


def label(client: Any, name: Any) -> str:
    """The end of a dlock name. It is the same for every spelling of one key."""
    if prefix := getattr(client, "global_keyprefix", ""):  # kombu's
        name = f"{prefix}{name}"
    key = bytes(client.get_encoder().encode(name))
    if len(key) <= _LONGEST_NAME:
        with contextlib.suppress(UnicodeDecodeError):
            return ":" + key.decode()
    return "#" + hashlib.sha256(key).hexdigest()


async def peek(client: Any, name: Any) -> Holder:
    """Looks at the key, in one round trip."""
    try:
        ttl, rings = await result(client.register_script(_PEEK)(keys=[name]))
    except ResponseError:  # not a string, or not allowed; redis-py would go on polling
        return Holder(math.inf, rings=False)
    # Redis keeps a key through the millisecond in which its TTL is 0.
    return Holder(math.inf if ttl == -1 else max(ttl + 1, 0) / 1000, bool(rings))
