"""What an operator does: list the names, and break a lock."""

from __future__ import annotations

import contextlib
import fnmatch
import re
from dataclasses import replace
from typing import Any

import redis

from dlock import _checks
from dlock._errors import ConflictError
from dlock._info import Info, Party
from dlock._primitives.info import info as read_info
from dlock._protocol import calls, replies
from dlock._protocol.options import Defaults
from dlock._protocol.text import name_of
from dlock._session.requests import unavailable
from dlock._session.session import Session
from dlock._session.wait import ANSWER_TIME
from dlock._transport.request import Request
from dlock._transport.resp import pack
from dlock._transport.settings import Address

PAGE = 500  # keys for each SCAN, and so for each round trip of scripts
PATIENCE = 5 * ANSWER_TIME


async def info(session: Session, defaults: Defaults, name: str) -> Info | None:
    found = await read_info(session, defaults.options(name, "lock"))
    return found if _in_use(found) else None


def _in_use(info: Info) -> bool:
    return bool(info.holders or info.waiters or info.conditions or info.state)


async def command(
    session: Session, address: Address, *words: bytes | str | int, patience: float = PATIENCE
) -> Any:
    """Returns the reply, or the error that Redis answered with. A reset gets a second try."""
    for _ in range(2):
        request = Request(pack(*words))
        await session.router.nodes.get(address).exchange((request,), patience)
        if request.sent and not request.unanswered:
            return request.outcome
        if not isinstance(request.outcome, redis.ConnectionError):
            break
    raise unavailable(address, request.outcome) from request.outcome


async def infos(session: Session, defaults: Defaults, pattern: str) -> list[Info]:
    matches = re.compile(fnmatch.translate(_checks.text(pattern, "pattern"))).match
    namespace = defaults.namespace
    glob = re.sub(r"[\\*?\[\]]", r"\\\g<0>", namespace).encode("utf-8", "surrogatepass") + b":{*}"
    found: dict[str, Info] = {}
    for address in await session.primaries():
        cursor = b"0"
        while True:
            scan = "SCAN", cursor, "MATCH", glob, "COUNT", PAGE
            reply = await command(session, address, *scan, patience=ANSWER_TIME)
            if isinstance(reply, Exception):
                raise unavailable(address, reply) from reply
            cursor, keys = reply
            names = [name for key in keys if (name := name_of(namespace, key)) and matches(name)]
            page = await _read(session, defaults, names)
            found |= {info.name: info for info in page if _in_use(info)}
            if cursor == b"0":
                break
    return [found[name] for name in sorted(found)]


async def _read(session: Session, defaults: Defaults, names: list[str]) -> list[Info]:
    each = [defaults.options(name, "lock") for name in names]
    pages, found = [calls.inspect(options) for options in each], []
    await session.router.send(pages, ANSWER_TIME)
    for options, page in zip(each, pages, strict=True):
        reply = replies.read(page, options.name)
        if not isinstance(reply, ConflictError):
            with contextlib.suppress(ConflictError):  # someone else's key, or a newer format
                first = reply if isinstance(reply, replies.Reply) else None
                found.append(await read_info(session, options, first))
    return found


async def break_lock(
    session: Session, defaults: Defaults, name: str, up_to: int | None
) -> list[Party]:
    if up_to is not None:
        _checks.integer(up_to, "up_to", most=2**63 - 1)
    options, client = defaults.options(name, "lock"), session.id
    found = await read_info(session, options)
    holders = [party for party in found.holders if up_to is None or (party.token or 0) <= up_to]
    if not holders or found.kind in ("latch", "barrier"):
        return []
    options = replace(options, kind=found.kind)
    call = calls.request(options, "break", client, token=str(holders[-1].token))
    while (await session.call(options, call)).expiry == 0:  # more holders or waiters to see to
        call = calls.update(options, client)
    return holders
