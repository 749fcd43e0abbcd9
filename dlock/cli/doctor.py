"""``dlock doctor``: whether dlock can work on a server, and what could break its promises."""

import textwrap
from collections.abc import Iterator
from dataclasses import asdict

import click

from dlock import ServerInfo
from dlock.cli import _json
from dlock.cli._findings import Finding, findings
from dlock.cli._options import Target, server_options
from dlock.cli._output import EXIT_NO, paint, width, write
from dlock.cli._text import counted, plain

_STYLES = {"ok": "green", "note": "cyan", "warn": "yellow", "fail": "red"}
_INDENT = " " * 6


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
        reports = [(server, findings(server, target)) for server in client.servers()]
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
    yield paint(f"{plain(server.address)} ({server.topology})", "bold")
    for finding in found:
        first, *rest = wrap(f"{finding.check}: {plain(finding.summary)}")
        level = finding.level
        yield paint(level, _STYLES[level]) + first[len(level) :]
        yield from rest
        yield from (paint(line, "dim" if level == "ok" else "") for line in wrap(finding.meaning))
    yield ""
