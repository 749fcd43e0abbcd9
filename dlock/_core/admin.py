"""What an operator does: list the names, and break a lock."""

from __future__ import annotations

import contextlib
import fnmatch
import re
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import redis

from dlock._core import protocol, survey
from dlock._core.protocol import Reply
from dlock._core.session import Session, unavailable
from dlock._core.spec import Spec, name_of
from dlock._core.wait import GRACE
from dlock._errors import ConflictError
from dlock._info import Info, Party
from dlock._net.resp import pack
from dlock._net.settings import Address

PAGE = 500  # keys for each SCAN, and so for each round trip of scripts
LIMIT = 5 * GRACE

SpecOf = Callable[[str], Spec]


async def info(session: Session, spec: Spec) -> Info | None:
    found = await survey.info(session, spec)
    return found if _in_use(found) else None


def _in_use(info: Info) -> bool:
    return bool(info.holders or info.waiters or info.conditions or info.state)


async def command(session: Session, address: Address, *words: bytes | str | int) -> Any:
    """Its reply, or the error that Redis answered with. A reset connection gets a second try."""
    pool, data = session.link.atlas.pool(address), pack(*words)
    try:
        with contextlib.suppress(redis.ConnectionError):
            return (await pool.exchange(data, 1, LIMIT))[0]
        return (await pool.exchange(data, 1, LIMIT))[0]
    except redis.RedisError as error:
        raise unavailable(address, error) from error


async def infos(session: Session, namespace: str, pattern: str, spec_of: SpecOf) -> list[Info]:
    matches = re.compile(fnmatch.translate(pattern)).match
    glob = re.sub(r"[\\*?\[\]]", r"\\\g<0>", namespace).encode("utf-8", "surrogatepass") + b":{*}"
    found: dict[str, Info] = {}
    for address in await session.primaries():
        cursor = b"0"
        while True:
            reply = await command(session, address, "SCAN", cursor, "MATCH", glob, "COUNT", PAGE)
            if isinstance(reply, Exception):
                raise unavailable(address, reply) from reply
            cursor, keys = reply
            names = (name_of(namespace, key) for key in keys)
            specs = [spec_of(name) for name in names if name and matches(name)]
            found |= {info.name: info for info in await _read(session, specs) if _in_use(info)}
            if cursor == b"0":
                break
    return [found[name] for name in sorted(found)]


async def _read(session: Session, specs: list[Spec]) -> list[Info]:
    calls, found = [survey.page(spec) for spec in specs], []
    if calls:
        await session.link.send(calls, LIMIT)
    for spec, call in zip(specs, calls, strict=True):
        reply = protocol.read(call, spec.name)
        try:
            if not isinstance(reply, ConflictError):
                found.append(
                    await survey.info(session, spec, reply if isinstance(reply, Reply) else None)
                )
        except ConflictError:
            continue  # someone else's key, or a newer format
    return found


async def break_lock(session: Session, spec: Spec, up_to: int | None) -> list[Party]:
    found = await survey.info(session, spec)
    holders = [party for party in found.holders if up_to is None or (party.token or 0) <= up_to]
    if not holders or found.kind in ("latch", "barrier"):
        return []
    spec = replace(spec, kind=found.kind)
    reply = await session.call(
        spec, protocol.request(spec, "break", session.ledger.id, token=str(holders[-1].token))
    )
    while reply.look == 0:  # there are more holders to tell, or waiters to serve
        reply = await session.call(spec, protocol.update(spec, session.ledger.id))
    return holders
