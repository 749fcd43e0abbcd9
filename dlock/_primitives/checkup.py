"""Looks the servers over, for `dlock doctor`."""

from __future__ import annotations

import statistics

import redis

from dlock._info import ServerInfo
from dlock._primitives.admin import PATIENCE, command
from dlock._primitives.lock import reader
from dlock._protocol import calls, replies, scripts
from dlock._protocol.options import Defaults, Options, Terms
from dlock._protocol.text import new_id
from dlock._runtime.deadline import NEVER
from dlock._session.session import Session, unavailable
from dlock._state.entry import Entry
from dlock._transport.connection import Connection
from dlock._transport.request import Call, Request
from dlock._transport.resp import pack, parse_info
from dlock._transport.settings import Address, describe


async def servers(session: Session, defaults: Defaults) -> list[ServerInfo]:
    return [await _server(session, defaults, address) for address in await session.primaries()]


async def _server(session: Session, defaults: Defaults, address: Address) -> ServerInfo:
    times = []
    for _ in range(21):  # the first may have to connect
        start = session.now()
        pong = await command(session, address, "PING")
        times.append(session.now() - start)
        if isinstance(pong, redis.AuthenticationError):
            raise unavailable(address, pong) from pong
    facts = parse_info(await command(session, address, "INFO"))
    names = (f"doctor-{new_id().decode()}" for _ in range(100_000))
    locks = (reader(defaults, name, Terms(lease=0.1)).options for name in names)
    lock = next(lock for lock in locks if session.router.locate(lock.key) == address)

    def number(field: str) -> int | None:
        return int(facts[field]) if field in facts else None

    return ServerInfo(
        address=describe(address),
        topology=session.router.discovery.topology.name,
        product="Valkey" if "valkey_version" in facts else "Redis",
        version=facts.get("valkey_version", facts.get("redis_version")),
        latency=statistics.median(times[1:]),
        eviction_policy=facts.get("maxmemory_policy"),
        max_memory=number("maxmemory"),
        append_only=None if "aof_enabled" not in facts else facts["aof_enabled"] == "1",
        replicas=number("connected_slaves"),
        script_error=await _try_script(session, lock),
        channel_error=await _try_channel(session, address, lock),
    )


async def _try_script(session: Session, lock: Options) -> str | None:
    """Takes and frees a lock of its own through the engine, as replicas have to confirm it."""
    doctor = session.owners.new("doctor", lambda: True)
    entry = Entry(session.table.new_id(), lock, doctor.id, doctor.who, 1)
    batch = [calls.acquire(entry), calls.release(entry, session.now()), calls.inspect(lock)]
    await session.router.send(batch, PATIENCE)
    return next((str(call.outcome) for call in batch if isinstance(call.outcome, Exception)), None)


async def _try_channel(session: Session, address: Address, lock: Options) -> str | None:
    router, channel = session.router, session.channel(lock)
    verb = "SSUBSCRIBE" if router.discovery.topology.sharded else "SUBSCRIBE"
    try:
        stream = await router.nodes.get(address).open_stream(PATIENCE)
    except redis.RedisError as error:
        return str(error)
    connection = Connection(session.runtime, stream)
    try:
        await connection.exchange([subscribe := Request(pack(verb, channel))], PATIENCE, NEVER)
    finally:
        connection.close()
    if isinstance(subscribe.outcome, Exception):
        return str(subscribe.outcome)
    await router.send([probe := Call(scripts.probe(), channel, b"")], PATIENCE)
    reply = replies.read(probe, lock.name)
    return (reply.answer.decode() or None) if isinstance(reply, replies.Reply) else None
