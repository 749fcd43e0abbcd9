"""What a server is asked on each new connection. A restart breaks them all, so it shows here."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import redis

from dlock._runtime.deadline import NEVER
from dlock._transport.connection import Connection
from dlock._transport.errors import is_transient
from dlock._transport.request import Request
from dlock._transport.resp import pack, parse_info

_QUESTIONS = pack("HELLO", 2), pack("INFO", "server"), pack("INFO", "memory"), pack("TIME")


class Greeting(NamedTuple):
    """Whatever the server would not say is left at its default."""

    mode: str = ""  # standalone, cluster or sentinel
    run_id: bytes = b""  # differs between servers, and after each restart
    started: float | None = None  # the latest time at which it can have started, by our clock
    evicts: str = ""  # its policy, if it may evict keys
    clock_offset: float = 0.0  # by how many seconds its clock is ahead of ours, at least


async def greet(connection: Connection, now: Callable[[], float], limit: float) -> Greeting:
    """HELLO needs no rights, and managed services allow it. A proxy may refuse any of these."""
    requests = [Request(question) for question in _QUESTIONS]
    await connection.exchange(requests, limit, NEVER)
    outcomes = hello, server, memory, time = [request.outcome for request in requests]
    for outcome in outcomes:
        unauthenticated = isinstance(outcome, redis.AuthenticationError)
        if unauthenticated or (isinstance(outcome, Exception) and is_transient(outcome)):
            raise outcome
    facts = parse_info(server) | parse_info(memory)
    mode = facts.get("redis_mode") or facts.get("server_mode", "")
    if isinstance(hello, list):
        mode = dict(zip(hello[::2], hello[1::2], strict=False)).get(b"mode", b"").decode()
    uptime, policy = _least_uptime(facts), facts.get("maxmemory_policy", "noeviction")
    return Greeting(
        mode=mode,
        run_id=facts.get("run_id", "")[:8].encode(),
        started=None if uptime is None else now() - uptime,
        evicts="" if policy == "noeviction" or facts.get("maxmemory") == "0" else policy,
        clock_offset=int(time[0]) + int(time[1]) / 1e6 - now() if isinstance(time, list) else 0.0,
    )


def _least_uptime(facts: dict[str, str]) -> float | None:
    """Redis subtracts whole seconds, so it may have started at the very end of its first one."""
    seconds, micros = facts.get("uptime_in_seconds", ""), facts.get("server_time_usec", "")
    if not seconds.removeprefix("-").isdecimal():
        return None
    fraction = int(micros) % 10**6 / 1e6 if micros.isdecimal() else 0.0
    return max(int(seconds) - 1 + fraction, 0.0)
