"""``dlock top``: the busiest names, live."""

import os
import sys
import threading
import time
from dataclasses import dataclass, replace

import click

from dlock import Client, DlockError, Info, Stats
from dlock.cli import _gates, _json
from dlock.cli._options import Target, pattern_argument, server_options
from dlock.cli._output import paint, redact, width, write
from dlock.cli._screen import display
from dlock.cli._table import clip
from dlock.cli._text import count_holders, counted, escape
from dlock.cli._views import Row, longest_hold, longest_wait, overview, rows

_MAX_DETAILED = 100  # the live view reads the keys of this many names, since each costs requests


def _check_interval(ctx: click.Context, param: click.Parameter, seconds: float) -> float:
    if not 0.1 <= seconds <= 3600:  # click's own range lets NaN through
        raise click.BadParameter("it must be from 0.1 to 3600 seconds")
    return seconds


@click.command("top")
@pattern_argument
@click.option(
    "--interval",
    metavar="SECONDS",
    default=1.0,
    show_default=True,
    callback=_check_interval,
    help="The pause between looks.",
)
@click.option("--once", is_flag=True, help="Print one look, as when there is no terminal.")
@_json.option
@server_options()
def command(pattern: str, interval: float, once: bool, as_json: bool, target: Target) -> None:
    """Watch the names in use, with the longest queues first. q quits.

    PATTERN is shell-style, such as 'account:*'; quote it. HELD is the age of the oldest hold, and
    LONGEST that of the oldest wait. The busiest keys of a gate or job queue follow it. --json
    prints one look.
    """
    namespace = target.namespace
    title = escape(namespace if pattern == "*" else f"{namespace} {redact(pattern)}")
    # A call retries for one lease before it fails, so a short lease lets an outage show soon.
    with target.connect(lease=1) as client:
        if as_json:
            snapshot = _take_snapshot(client, pattern)
            _json.write_list(
                _json.detailed(it, snapshot.stats.get(it.name)) for it in snapshot.infos
            )
        elif once or not sys.stdout.isatty() or os.getenv("TERM") == "dumb":
            write(_frame(title, _take_snapshot(client, pattern), width(), None))
        else:
            display(_Poller(client, pattern, interval, title).draw)


@dataclass(frozen=True)
class _Snapshot:
    infos: list[Info]
    stats: dict[str, Stats]
    totals: str
    time: str
    error: str = ""  # why the last attempt at a newer snapshot failed


def _take_snapshot(client: Client, pattern: str, detailed: int | None = None) -> _Snapshot:
    """Read the names, busiest first, and the keys of the first `detailed` names or of all."""
    infos = client.infos(pattern)
    stats: dict[str, Stats] = {}

    def rank(info: Info) -> tuple[float, ...]:
        longest = longest_wait(info, stats.get(info.name)) or 0
        return -_gates.backlog(info), -longest, -longest_hold(info)

    infos.sort(key=rank)
    for info in infos[:detailed]:
        if found := _gates.stats(client, info):
            stats[info.name] = found
    if stats:  # sort again, now that it is known how long jobs have waited
        infos.sort(key=rank)
    totals = (
        counted(len(infos), "name"),
        count_holders(party for info in infos for party in info.holders),
        counted(sum(map(_gates.backlog, infos)), "waiter"),
    )
    return _Snapshot(infos, stats, ", ".join(totals), time.strftime("%H:%M:%S"))


def _rows(snapshot: _Snapshot, room: int | None) -> tuple[list[Row], int]:
    """The rows that fit, and how many names are left out."""
    found: list[Row] = []
    for shown, info in enumerate(snapshot.infos):
        if room is not None and len(found) >= room:
            return found[:room], len(snapshot.infos) - shown
        found += rows(info, snapshot.stats.get(info.name))
    return found[:room], 0


def _frame(title: str, snapshot: _Snapshot, columns: int | None, lines: int | None) -> list[str]:
    def line(text: str, style: str) -> str:
        return paint(text if columns is None else clip(text, columns), style)

    shown, hidden = _rows(snapshot, None if lines is None else max(lines - 4, 1))
    heading = f"{snapshot.time}  {title}: {snapshot.totals}"
    frame = [
        line(snapshot.totals if columns and len(heading) > columns else heading, "bold"),
        line(snapshot.error and f"Stale: {snapshot.error}", "red"),
        *overview(shown, columns, whole_names=False),
    ]
    if lines is not None:
        frame += [""] * (lines - 1 - len(frame))
        frame.append(line(f"{hidden:,} more; q quits" if hidden else "q quits", "dim"))
    return frame


class _Poller:
    """Takes snapshots on its own thread, so that q works during a long scan or an outage."""

    def __init__(self, client: Client, pattern: str, interval: float, title: str) -> None:
        self._title = title
        self._latest: _Snapshot | Exception | None = None
        threading.Thread(target=self._poll, args=(client, pattern, interval), daemon=True).start()

    def draw(self, columns: int, lines: int) -> list[str]:
        latest = self._latest
        if isinstance(latest, Exception):
            raise latest
        return _frame(self._title, latest, columns, lines) if latest else ["Looking..."]

    def _poll(self, client: Client, pattern: str, interval: float) -> None:
        while True:
            start = time.monotonic()
            try:
                self._latest = _take_snapshot(client, pattern, _MAX_DETAILED)
            except Exception as error:
                if not (isinstance(error, DlockError) and isinstance(self._latest, _Snapshot)):
                    self._latest = error
                    return
                self._latest = replace(self._latest, error=escape(redact(str(error))))
                time.sleep(interval)
            else:
                # However many names there are, Redis is left alone for half of the time.
                time.sleep(max(interval, time.monotonic() - start))
