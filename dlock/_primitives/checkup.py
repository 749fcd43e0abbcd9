"""Checks each server, and tries what dlock needs of it, for `dlock doctor`."""

from __future__ import annotations

import contextlib
import math
import statistics
from dataclasses import replace
from typing import NamedTuple

import redis

from dlock._info import ServerInfo
from dlock._primitives.admin import PATIENCE, command
from dlock._primitives.lock import reader
from dlock._protocol import calls, scripts
from dlock._protocol.options import Arguments, Defaults, Options
from dlock._protocol.text import describe_caller, new_id
from dlock._runtime.deadline import NEVER
from dlock._session.requests import unavailable
from dlock._session.session import Session
from dlock._session.wait import ANSWER_TIME
from dlock._state.entry import Entry
from dlock._transport.connection import Connection
from dlock._transport.errors import Unconfirmed
from dlock._transport.request import Call, Request
from dlock._transport.resp import pack, parse_info
from dlock._transport.settings import Address, describe

LIMIT = 2.0  # seconds for a node that locks can do without

Refusals = dict[str, str]  # errors, by the right that is missing

# Without one of these, waiters are not woken.
_WAKING = "subscribe", "ssubscribe", "publish", "spublish"
# Without one of these, locks and waiting still work.
_OPTIONAL = (
    *("elections", "unsubscribe", "sunsubscribe", "pubsub|numsub", "pubsub|shardnumsub"),
    *("ping", "scan", "info", "wait", "asking"),
)


async def servers(session: Session, defaults: Defaults) -> list[ServerInfo]:
    primaries = await session.primaries()
    found = [await _server(session, defaults, address) for address in primaries]
    offsets = await _clock_offsets(session, primaries)
    return [replace(one, clock_offsets=own) for one, own in zip(found, offsets, strict=True)]


async def _server(session: Session, defaults: Defaults, address: Address) -> ServerInfo:
    router, topology, times = session.router, session.router.discovery.topology, []
    for _ in range(21):  # the first may have to connect
        start = session.now()
        pong = await command(session, address, "PING")
        times.append(session.now() - start)
        if isinstance(pong, redis.AuthenticationError):
            raise unavailable(address, pong) from pong
    facts = parse_info(await command(session, address, "INFO"))
    names = (f"doctor-{new_id().decode()}" for _ in range(100_000))
    locks = (reader(defaults, name, Arguments(lease=0.1)) for name in names)
    lock = next(lock for lock in locks if router.locate(lock.key) == address)

    refusals = await _try_script(session, lock)
    refusals |= await _try_commands(session, address)
    refusals |= await _try_channels(session, address, lock)
    script_error = next((e for r, e in refusals.items() if r not in _WAKING + _OPTIONAL), None)
    unconfirmed = False
    if not script_error:  # or else it might leave a key that never expires
        script_error, unconfirmed = await _try_lock(session, lock)

    def number(field: str) -> int | None:
        return int(facts[field]) if field in facts else None

    started, replicas = router.nodes.get(address).greeting.started, number("connected_slaves")
    return ServerInfo(
        address=describe(address),
        topology=topology.name,
        product="Valkey" if "valkey_version" in facts else "Redis",
        version=facts.get("valkey_version", facts.get("redis_version")),
        latency=statistics.median(times[1:]),
        eviction_policy=facts.get("maxmemory_policy"),
        max_memory=number("maxmemory"),
        append_only=None if "aof_enabled" not in facts else facts["aof_enabled"] == "1",
        replicas=replicas,
        script_error=script_error,
        channel_error=next((refusals[right] for right in _WAKING if right in refusals), None),
        unconfirmed=unconfirmed,
        refused=tuple(right for right in _OPTIONAL if right in refusals),
        uptime=None if started is None else session.now() - started,
        live_replicas=await topology.live_replicas(address, replicas, LIMIT, set()),
    )


async def _try_script(session: Session, lock: Options) -> Refusals:
    probe = Call(scripts.probe(), lock.key, session.channel(lock))
    await session.router.send([probe], PATIENCE)
    if not isinstance(probe.outcome, bytes):
        return {"evalsha": str(probe.outcome)}
    lines = probe.outcome.decode(errors="replace").splitlines()
    return dict(line.partition(" ")[::2] for line in lines)


async def _try_commands(session: Session, address: Address) -> Refusals:
    """EVAL too, since nothing else needs it while the server has the scripts."""
    commands = ["EVAL return 0", "PING", "SCAN 0 COUNT 1", "INFO server"]
    commands += ["WAIT 0 1"] if session.router.confirms else []
    refusals = {}
    for words in map(str.split, commands):
        if isinstance(outcome := await command(session, address, *words), Exception):
            refusals[words[0].lower()] = str(outcome)
    return refusals


async def _try_channels(session: Session, address: Address, lock: Options) -> Refusals:
    """A waiter's channel, and the one on which an election of that name would be watched."""
    router, channel = session.router, session.channel(lock)
    prefix = "s" if router.discovery.topology.sharded else ""
    subscribe, unsubscribe = f"{prefix}subscribe", f"{prefix}unsubscribe"
    requests = {
        subscribe: Request(pack(subscribe, channel)),
        "elections": Request(pack(subscribe, b"%b:%b" % (lock.key, router.channel_suffix))),
        unsubscribe: Request(pack(unsubscribe, channel)),
    }
    try:
        stream = await router.nodes.get(address).open_stream(PATIENCE)
    except redis.RedisError as error:
        return {subscribe: str(error)}
    with contextlib.closing(Connection(session.runtime, stream)) as connection:
        await connection.exchange(list(requests.values()), PATIENCE, NEVER)
    return {r: str(it.outcome) for r, it in requests.items() if isinstance(it.outcome, Exception)}


async def _try_lock(session: Session, lock: Options) -> tuple[str | None, bool]:
    """Takes and frees an unused lock. Returns any error, and whether replicas alone caused it."""
    owner, who, until = new_id(), describe_caller("doctor"), session.now() + ANSWER_TIME
    while True:
        entry = Entry(session.new_id(), lock, owner, who, 1)
        batch = [calls.acquire(entry), calls.release(entry, session.now()), calls.inspect(lock)]
        batch[0].needs_history = 0.0  # nobody has held this name, so `restart_grace` may pass it
        batch[2].bulk = False  # it has to follow the others, on their connection
        await session.router.send(batch, PATIENCE)
        failed = [call for call in batch if isinstance(call.outcome, Exception)]
        for call in failed:
            if not (isinstance(call.outcome, Unconfirmed) or call.outcome is call.acks):
                return str(call.outcome), False
        if not failed:
            return None, False
        # An acquire, too, gives a slow replica more than one chance.
        if session.now() >= until or not isinstance(failed[0].outcome, Unconfirmed):
            return str(failed[0].outcome), True


class _Clock(NamedTuple):
    ahead: float  # seconds by which it is ahead of this process's clock
    error: float  # how far off that may be: half of the round trip

    def ahead_of(self, other: _Clock) -> float:
        """By how much at least, so that a slow network is not taken for a wrong clock."""
        difference = self.ahead - other.ahead
        return math.copysign(max(abs(difference) - self.error - other.error, 0), difference) or 0.0


async def _read_clock(session: Session, address: Address) -> _Clock | None:
    readings = []
    with contextlib.suppress(redis.RedisError):
        for _ in range(5):
            start = session.now()
            seconds, micros = await session.router.nodes.get(address).ask(LIMIT, "TIME")
            error = (session.now() - start) / 2
            readings.append(_Clock(int(seconds) + int(micros) / 1e6 - start - error, error))
    return min(readings, key=lambda clock: clock.error, default=None)


async def _clock_offsets(
    session: Session, primaries: list[Address]
) -> list[tuple[tuple[str, float | None], ...]]:
    """For each primary, the offsets of the nodes that could take over its names."""
    topology, clocks, found = session.router.discovery.topology, dict[Address, _Clock | None](), []
    for primary in primaries:
        others = [address for address in primaries if address != primary]
        with contextlib.suppress(redis.RedisError):
            others = [*await topology.replicas_of(primary, LIMIT), *others]
        for address in {primary, *others} - set(clocks) if others else ():
            clocks[address] = await _read_clock(session, address)
        own, theirs = clocks.get(primary), ((describe(a), clocks[a]) for a in others)
        found.append(tuple((name, own and it and it.ahead_of(own)) for name, it in theirs))
    return found
