"""What an operator does: list the names, break a lock, and look the servers over."""

from __future__ import annotations

import contextlib
import fnmatch
import itertools
import re
import statistics
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import redis

from dlock._core import protocol, scripts, survey
from dlock._core.entry import Entry
from dlock._core.protocol import Reply
from dlock._core.session import Session, unavailable
from dlock._core.spec import Spec, name_of
from dlock._core.wait import GRACE
from dlock._errors import ConflictError
from dlock._info import Info, Party, ServerInfo
from dlock._net.call import Call
from dlock._net.resp import pack, parse_info
from dlock._net.settings import Address, describe
from dlock._runtime import Caller, new_id

PAGE = 500  # keys for each SCAN, and so for each round trip of scripts
LIMIT = 5 * GRACE

SpecOf = Callable[[str], Spec]


async def info(session: Session, spec: Spec) -> Info | None:
    found = await survey.info(session, spec)
    return found if _in_use(found) else None


def _in_use(info: Info) -> bool:
    return bool(info.holders or info.waiters or info.conditions or info.state)


async def _command(session: Session, address: Address, *words: bytes | str | int) -> Any:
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
            reply = await _command(session, address, "SCAN", cursor, "MATCH", glob, "COUNT", PAGE)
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


async def servers(session: Session, spec_of: SpecOf) -> list[ServerInfo]:
    return [await _server(session, address, spec_of) for address in await session.primaries()]


async def _server(session: Session, address: Address, spec_of: SpecOf) -> ServerInfo:
    times = []
    for _ in range(21):  # the first may have to connect
        start = session.now()
        pong = await _command(session, address, "PING")
        times.append(session.now() - start)
        if isinstance(pong, redis.AuthenticationError):
            raise unavailable(address, pong) from pong
    facts = parse_info(await _command(session, address, "INFO"))
    names = (f"doctor-{new_id().decode()}" for _ in range(100_000))
    specs = (replace(spec_of(name), lease=0.1) for name in names)
    spec = next(
        itertools.dropwhile(lambda s: session.link.atlas.topology.locate(s.key) != address, specs)
    )

    def number(field: str) -> int | None:
        return int(facts[field]) if field in facts else None

    return ServerInfo(
        address=describe(address),
        topology=session.link.atlas.topology.name,
        product="Valkey" if "valkey_version" in facts else "Redis",
        version=facts.get("valkey_version", facts.get("redis_version")),
        latency=statistics.median(times[1:]),
        eviction_policy=facts.get("maxmemory_policy"),
        max_memory=number("maxmemory"),
        append_only=None if "aof_enabled" not in facts else facts["aof_enabled"] == "1",
        replicas=number("connected_slaves"),
        script_error=await _try_script(session, spec),
        channel_error=await _try_channel(session, address, spec),
    )


async def _try_script(session: Session, spec: Spec) -> str | None:
    """Takes and frees a lock of its own through the engine, as replicas have to confirm it."""
    entry = Entry(session.ledger, replace(spec, mode="shared"), Caller("doctor", lambda: True), 1)
    calls = [protocol.acquire(entry, False, False), protocol.release(entry), survey.page(spec)]
    await session.link.send(calls, LIMIT)
    return next((str(call.outcome) for call in calls if isinstance(call.outcome, Exception)), None)


async def _try_channel(session: Session, address: Address, spec: Spec) -> str | None:
    channel = session.channel(spec)
    try:
        wire = await session.link.atlas.pool(address).connect(LIMIT)
        try:
            verb = "SSUBSCRIBE" if session.link.atlas.topology.sharded else "SUBSCRIBE"
            (reply,) = await wire.exchange(pack(verb, channel), 1, LIMIT)
        finally:
            await wire.close()
    except redis.RedisError as error:
        return str(error)
    if isinstance(reply, Exception):
        return str(reply)
    await session.link.send([call := Call(scripts.probe(), channel, b"")], LIMIT)
    reply = protocol.read(call, spec.name)
    return (reply.answer.decode() or None) if isinstance(reply, Reply) else None
