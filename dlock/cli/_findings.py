"""What the facts about a server mean for dlock's promises."""

import re
from dataclasses import dataclass
from typing import Literal

from dlock import ServerInfo
from dlock.cli._errors import redact
from dlock.cli._text import counted

Level = Literal["ok", "note", "warn", "fail"]  # only "fail" means that dlock cannot work
_Verdict = tuple[Level, str, str]

_SLOW = 0.025  # a quarter of the shortest lease
_UNKNOWN = "the server would not say"


@dataclass(frozen=True)
class Finding:
    check: str
    level: Level
    summary: str
    meaning: str


def findings(server: ServerInfo) -> list[Finding]:
    return [Finding(check, *judge(server)) for check, judge in _CHECKS.items()]


def _version(server: ServerInfo) -> _Verdict:
    cluster = server.topology == "cluster"
    need = f"dlock needs Valkey, or Redis {'7.0' if cluster else '6.2'} or newer"
    need += " in a Cluster, where wake-ups use sharded pub/sub." if cluster else "."
    if not (numbers := re.match(r"(\d+)\.(\d+)", server.version or "")):
        return "note", _UNKNOWN, need
    recent = tuple(map(int, numbers.groups())) >= ((7, 0) if cluster else (6, 2))
    return "ok" if recent else "fail", f"{server.product} {server.version}", need


def _scripts(server: ServerInfo) -> _Verdict:
    if server.script_error is None:
        return "ok", "they run, and may write", "Each change to a lock is one atomic step."
    meaning = (
        "No lock can be taken. dlock needs a primary that accepts writes, and a user who may run "
        "scripts, TIME, and hash and expiry commands on the namespace's keys."
    )
    return "fail", redact(server.script_error), meaning


def _channels(server: ServerInfo) -> _Verdict:
    if server.channel_error is None:
        return "ok", "subscribe and publish work", "A waiter is woken as soon as its turn comes."
    meaning = (
        "Nobody can wait for a lock, or be told that it was broken. The user needs the pub/sub "
        "commands and the namespace's channels: +@pubsub &NAMESPACE:* in an ACL."
    )
    return "fail", redact(server.channel_error), meaning


def _eviction(server: ServerInfo) -> _Verdict:
    policy = server.eviction_policy
    risk = "evict a held lock, and let a second holder in (exclusion)."
    if policy is None:
        return "note", _UNKNOWN, f"With any policy but noeviction, a full server can {risk}"
    if policy == "noeviction":
        return "ok", policy, "A full server refuses newcomers, and keeps the locks that are held."
    if server.max_memory == 0:
        meaning = f"Nothing is evicted now. Once maxmemory is set, a full server can {risk}"
        return "note", f"{policy}, but no memory limit", meaning
    return "warn", policy, f"A full server can {risk} Set maxmemory-policy to noeviction."


def _persistence(server: ServerInfo) -> _Verdict:
    fence = "Tokens still grow, unless the clock goes back, so check them where it matters."
    if server.append_only:
        meaning = (
            "Holds outlive a restart. Without appendfsync always, which this check cannot see, "
            "a crash can still lose the newest, and let a second holder in (exclusion)."
        )
        return "note", "append-only file", meaning
    risk = "restart can forget a hold, and let a second holder in (exclusion)."
    if server.append_only is None:
        return "note", _UNKNOWN, f"Without an append-only file, a {risk} {fence}"
    return "warn", "no append-only file", f"A {risk} {fence}"


def _replicas(server: ServerInfo) -> _Verdict:
    risk = "failover can lose the newest holds, and let a second holder in (exclusion)."
    if server.replicas is None:
        return "note", _UNKNOWN, f"If there are any, a {risk}"
    if server.replicas:
        meaning = f"Replicas lag, so a {risk} Tokens still grow if the servers' clocks agree."
        return "warn", counted(server.replicas, "replica"), meaning
    down = "While this server is down, nobody can take or renew its locks (progress)."
    if server.topology == "standalone":
        return "ok", "none", f"No failover can lose a hold. {down}"
    return "warn", "none", f"There is nothing to fail over to. {down}"


def _latency(server: ServerInfo) -> _Verdict:
    summary = f"{server.latency * 1000:.2f} ms"
    meaning = "An acquire, a release and a hand-off each take at least this long."
    if server.latency < _SLOW:
        return "ok", summary, meaning
    return "warn", summary, f"{meaning} A lease that is not many times longer will be lost."


_CHECKS = {
    "version": _version,
    "scripts": _scripts,
    "channels": _channels,
    "eviction": _eviction,
    "persistence": _persistence,
    "replicas": _replicas,
    "latency": _latency,
}
