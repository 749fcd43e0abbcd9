"""Looks the servers over, for `dlock doctor`."""

from __future__ import annotations

import itertools
import statistics
from dataclasses import replace

import redis

from dlock._core import protocol, scripts, survey
from dlock._core.admin import LIMIT, SpecOf, command
from dlock._core.entry import Entry
from dlock._core.protocol import Reply
from dlock._core.session import Session, unavailable
from dlock._core.spec import Spec
from dlock._info import ServerInfo
from dlock._net.call import Call
from dlock._net.resp import pack, parse_info
from dlock._net.settings import Address, describe
from dlock._runtime import Caller, new_id


async def servers(session: Session, spec_of: SpecOf) -> list[ServerInfo]:
    return [await _server(session, address, spec_of) for address in await session.primaries()]


async def _server(session: Session, address: Address, spec_of: SpecOf) -> ServerInfo:
    times = []
    for _ in range(21):  # the first may have to connect
        start = session.now()
        pong = await command(session, address, "PING")
        times.append(session.now() - start)
        if isinstance(pong, redis.AuthenticationError):
            raise unavailable(address, pong) from pong
    facts = parse_info(await command(session, address, "INFO"))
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
