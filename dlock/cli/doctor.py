"""``dlock doctor``: whether dlock can work on a server, and what could break its promises."""

import re
import textwrap
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Literal

import click

from dlock import ServerInfo
from dlock.cli import _json
from dlock.cli._options import Target, server_options
from dlock.cli._output import EXIT_NO, paint, redact, width, write
from dlock.cli._text import counted, escape, span

Level = Literal["ok", "note", "warn", "fail"]  # only "fail" means that dlock cannot work
_Verdict = tuple[Level, str, str]  # a `Finding` without the name of its check

_STYLES = {"ok": "green", "note": "cyan", "warn": "yellow", "fail": "red"}
_INDENT = " " * 6

_SLOW_LATENCY = 0.025  # a quarter of the shortest lease
_UNKNOWN = "the server would not say"
_MAX_CLOCK_SKEW = 0.1  # the shortest lease, and far more than NTP leaves

_WATCH_CAN_FAIL = "election.watch() can raise UnavailableError, and now and then so can a waiter."
_DEAD_WAITERS = "A killed waiter is not passed over, and holds up the queue for up to a lease."
_IF_REFUSED = {
    "elections": "Without the channels NAMESPACE:{*, election.watch() raises UnavailableError, "
    "and so can a waiter of the same client. Give &NAMESPACE:* in the ACL.",
    "unsubscribe": f"Without +unsubscribe, {_WATCH_CAN_FAIL}",
    "sunsubscribe": f"Without +sunsubscribe, {_WATCH_CAN_FAIL}",
    "ping": f"Without +ping, {_WATCH_CAN_FAIL}",
    "pubsub|numsub": f"{_DEAD_WAITERS} Give +pubsub|numsub.",
    "pubsub|shardnumsub": f"{_DEAD_WAITERS} Give +pubsub|shardnumsub.",
    "scan": "Without +scan, infos(), ls, top and deadlocks fail.",
    "info": "Without +info, a client cannot warn of eviction, use restart_grace, or tell that a "
    "replica is syncing, which then stalls grants that wait for every replica.",
    "wait": "Without +wait, no lock can be taken once there is a replica, unless replicas=0.",
    "asking": "Without +asking, a name cannot be taken or renewed while its slot migrates.",
}


@dataclass(frozen=True)
class Finding:
    check: str
    level: Level
    summary: str
    meaning: str


def _findings(server: ServerInfo, target: Target) -> list[Finding]:
    verdicts = {
        "version": _version(server),
        "scripts": _scripts(server),
        "channels": _channels(server),
        "rights": _rights(server),
        "eviction": _eviction(server),
        "persistence": _persistence(server, target.restart_grace),
        "replicas": _replicas(server, target.replicas),
        "clocks": _clocks(server),
        "latency": _latency(server),
    }
    return [Finding(check, *verdict) for check, verdict in verdicts.items()]


def _version(server: ServerInfo) -> _Verdict:
    cluster = server.topology == "cluster"
    need = f"dlock needs Valkey, or Redis {'7.0' if cluster else '6.2'} or newer"
    need += " in a Cluster, where wake-ups use sharded pub/sub." if cluster else "."
    if not (numbers := re.match(r"(\d+)\.(\d+)", server.version or "")):
        return "note", _UNKNOWN, need
    recent = tuple(map(int, numbers.groups())) >= ((7, 0) if cluster else (6, 2))
    return "ok" if recent else "fail", f"{server.product} {server.version}", need


def _scripts(server: ServerInfo) -> _Verdict:
    if server.script_error is None or server.unconfirmed:
        return "ok", "they run, and may write", "Each change to a lock is one atomic step."
    meaning = (
        "Locks will fail. dlock needs a primary that accepts writes, and a user who may run "
        "scripts, TIME, and hash and expiry commands on the namespace's keys."
    )
    return "fail", redact(server.script_error), meaning


def _channels(server: ServerInfo) -> _Verdict:
    if server.channel_error is None:
        return "ok", "subscribe and publish work", "A waiter is woken as soon as its turn comes."
    meaning = (
        "No waiter is woken, and no holder is told of a break. The user needs the pub/sub "
        "commands and the namespace's channels: +@pubsub &NAMESPACE:* in an ACL."
    )
    return "fail", redact(server.channel_error), meaning


def _rights(server: ServerInfo) -> _Verdict:
    if not server.refused:
        return "ok", "nothing else is refused", "Elections can be watched, and names listed."
    meaning = " ".join(_IF_REFUSED[right] for right in server.refused)
    return "warn", f"refused: {', '.join(server.refused)}", meaning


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


def _persistence(server: ServerInfo, grace: float | None) -> _Verdict:
    summary = {True: "append-only file", False: "no append-only file", None: _UNKNOWN}[
        server.append_only
    ]
    if grace:
        return _restart_grace(server, grace, summary)
    remedy = "Pass restart_grace=True to every client, and --restart-grace lease to the commands."
    if server.uptime is None:
        remedy += " That needs the server's uptime, from INFO."
    if server.append_only:
        meaning = (
            "Holds outlive a restart. Without appendfsync always, which this check cannot see, "
            "a crash can still lose the newest, and let a second holder in (exclusion)."
        )
        return "note", summary, f"{meaning} {remedy}"
    risk = f"restart can forget a hold, and let a second holder in (exclusion). {remedy}"
    if server.append_only is None:
        return "note", summary, f"Without an append-only file, a {risk}"
    return "warn", summary, f"A {risk}"


def _restart_grace(server: ServerInfo, grace: float, summary: str) -> _Verdict:
    if server.uptime is None:
        meaning = "No lock can be taken with restart_grace. Give the user +info, or leave it out."
        return "fail", "the server will not tell its uptime", meaning
    length = "one lease" if grace is True else span(grace)
    meaning = (
        f"Every name is busy until the server has been up for {length}; it has been for "
        f"{span(server.uptime)}. Holds that a restart forgets have run out by then, if every "
        "client has restart_grace and no lease is longer."
    )
    waiting = grace is not True and server.uptime < grace
    return "note" if waiting else "ok", f"{summary}, and a restart grace", meaning


def _replicas(server: ServerInfo, wanted: int | None) -> _Verdict:
    count = server.live_replicas if server.replicas is None else server.replicas
    summary = _UNKNOWN if count is None else counted(count, "replica") if count else "none"
    if wanted and count is not None and wanted > count:
        meaning = "No lock can be taken, since too few can confirm it. Ask for fewer, or add some."
        return "fail", f"{summary}, but --replicas is {wanted}", meaning
    automatic = wanted is None and server.topology != "standalone"
    replicas_unknown = automatic and server.live_replicas is None
    rights = "+cluster|nodes" if server.topology == "cluster" else "the documented Sentinel rights"
    why = f"The deployment does not confirm which replicas are up. It needs {rights} for that"
    why += ", most of its nodes, and no failover under way."
    if server.unconfirmed:
        meaning = (
            why if replicas_unknown else "They must be up and in sync, and the user needs +wait."
        )
        return "fail", redact(server.script_error or ""), f"No grant is confirmed. {meaning}"
    if replicas_unknown:
        return "warn", summary, f"If a replica fails, no grant is confirmed (progress). {why}"
    level, meaning = _failover(server.topology == "standalone", count, wanted)
    return level, summary, meaning


def _failover(standalone: bool, count: int | None, wanted: int | None) -> tuple[Level, str]:
    """What a failover would do to held locks, with `count` replicas and --replicas `wanted`."""
    risk = "failover can lose the newest holds, and let a second holder in (exclusion)."
    down = "While this server is down, nobody can take or renew its locks (progress)."
    if count is None:
        return "note", f"Unless replicas=N is the number that there are, a {risk}"
    if count == 0 and standalone:
        return "ok", f"No failover can lose a hold. {down}"
    if count == 0:
        return "warn", f"There is nothing to fail over to. {down}"
    if wanted is None and not standalone:
        return "ok", "A grant waits for every one that is up and in sync, so a failover keeps it."
    if wanted == count:
        return "ok", "A grant waits for all, so a failover keeps it. One that is down stops grants."
    remedy = f"Pass replicas={count}" if standalone else "Leave replicas out, to wait for all"
    return "warn", f"A grant waits for {wanted or 'none'} of them, so a {risk} {remedy}."


def _clocks(server: ServerInfo) -> _Verdict:
    risk = (
        "A node that takes over with its clock ahead ends leases that much early, so two can "
        "overlap for that long (exclusion). One that is behind can make a token go back."
    )
    if not server.clock_offsets:
        if server.replicas == 0:
            return "ok", "there is only one", "Leases and tokens follow this server's clock."
        return "note", "no replica's address is known, so none was compared", risk
    offsets = {address: offset for address, offset in server.clock_offsets if offset is not None}
    unread = [address for address, offset in server.clock_offsets if offset is None]
    apart = [
        f"{address} is {abs(offset):.2f}s {'ahead' if offset > 0 else 'behind'}"
        for address, offset in offsets.items()
        if abs(offset) >= _MAX_CLOCK_SKEW
    ]
    summary = "; ".join(apart + [f"{address} could not be compared" for address in unread])
    if apart:
        return "warn", summary, f"{risk} Keep the clocks together with NTP."
    if unread:
        return "note", summary, risk
    summary = f"{counted(len(offsets), 'other node')} within {_MAX_CLOCK_SKEW}s"
    return "ok", summary, "Leases and tokens carry over to a node that takes over."


def _latency(server: ServerInfo) -> _Verdict:
    summary = f"{server.latency * 1000:.2f} ms"
    meaning = "An acquire, a release and a hand-off each take at least this long."
    if server.latency < _SLOW_LATENCY:
        return "ok", summary, meaning
    return "warn", summary, f"{meaning} A lease that is not many times longer will be lost."


@click.command("doctor")
@_json.option
@server_options()
def command(as_json: bool, target: Target) -> None:
    """Check each primary, and say what the findings mean for your locks.

    It checks the version, scripts, channels and other rights, eviction, restarts, replicas, clocks
    and latency, and writes one key that expires at once. Give it your application's credentials,
    namespace, --replicas and --restart-grace. Exits with 1 only if dlock cannot work; warnings
    leave the status 0.
    """
    with target.connect() as client:
        reports = [(server, _findings(server, target)) for server in client.servers()]
    levels = [finding.level for _, found in reports for finding in found]
    works = "fail" not in levels
    if as_json:
        servers = [
            _json.server(server) | {"findings": [asdict(finding) for finding in found]}
            for server, found in reports
        ]
        _json.write_object({"ok": works, "servers": servers})
    else:
        for server, found in reports:
            write(_lines(server, found))
        warnings = f", with {counted(levels.count('warn'), 'warning')}" if "warn" in levels else ""
        write(
            [paint(f"dlock works here{warnings}." if works else "dlock cannot work here.", "bold")]
        )
    if not works:
        raise click.exceptions.Exit(EXIT_NO)


def _lines(server: ServerInfo, found: list[Finding]) -> Iterator[str]:
    wrap = textwrap.TextWrapper(
        max(min(width() or 80, 100), 20),
        initial_indent=_INDENT,
        subsequent_indent=_INDENT,
        break_on_hyphens=False,
    ).wrap
    yield paint(f"{escape(server.address)} ({server.topology})", "bold")
    for finding in found:
        first, *rest = wrap(f"{finding.check}: {escape(finding.summary)}")
        level = finding.level
        yield paint(level, _STYLES[level]) + first[len(level) :]
        yield from rest
        yield from (paint(line, "dim" if level == "ok" else "") for line in wrap(finding.meaning))
    yield ""
