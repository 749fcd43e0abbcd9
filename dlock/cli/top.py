"""``dlock top``: the busiest names, live."""

import os
import sys
import threading
import time
from dataclasses import dataclass, replace

import click

from dlock import Client, DlockError, Info, Stats
from dlock.cli import _arguments, _json, _scheduled
from dlock.cli._cooling import headcount
from dlock.cli._errors import redact
from dlock.cli._options import Target, server_options
from dlock.cli._output import paint, width, write
from dlock.cli._overview import Row, longest_hold, longest_wait, overview, rows
from dlock.cli._screen import display
from dlock.cli._table import clip
from dlock.cli._text import counted, plain

_ON_SCREEN = 100  # names; the live view asks for the keys of no others, which costs requests


def _checked(ctx: click.Context, param: click.Parameter, seconds: float) -> float:
    if not 0.1 <= seconds <= 3600:  # click's own range lets NaN through
        raise click.BadParameter("it must be from 0.1 to 3600 seconds")
    return seconds


@click.command("top")
@_arguments.pattern
@click.option(
    "--interval",
    metavar="SECONDS",
    default=1.0,
    show_default=True,
    callback=_checked,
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
    title = plain(namespace if pattern == "*" else f"{namespace} {redact(pattern)}")
    # A call retries for one lease, and until it gives up an outage would not show.
    with target.connect(lease=1) as client:
        if as_json:
            look = _look(client, pattern)
            _json.write_list(_json.detailed(it, look.stats.get(it.name)) for it in look.infos)
        elif once or not sys.stdout.isatty() or os.getenv("TERM") == "dumb":
            write(_frame(title, _look(client, pattern), width(), None))
        else:
            display(_Watcher(client, pattern, interval, title).draw)


@dataclass(frozen=True)
class _Look:
    infos: list[Info]
    stats: dict[str, Stats]
    totals: str
    time: str
    trouble: str = ""  # why there is no newer one


def _look(client: Client, pattern: str, detailed: int | None = None) -> _Look:
    """Only the first `detailed` names get their keys."""
    infos = client.infos(pattern)
    stats: dict[str, Stats] = {}

    def rank(info: Info) -> tuple[float, ...]:
        longest = longest_wait(info, stats.get(info.name)) or 0
        return -_scheduled.waiting(info), -longest, -longest_hold(info)

    infos.sort(key=rank)
    for info in infos[:detailed]:
        if found := _scheduled.stats(client, info):
            stats[info.name] = found
    if stats:  # only they tell how long jobs have waited
        infos.sort(key=rank)
    totals = (
        counted(len(infos), "name"),
        headcount(party for info in infos for party in info.holders),
        counted(sum(map(_scheduled.waiting, infos)), "waiter"),
    )
    return _Look(infos, stats, ", ".join(totals), time.strftime("%H:%M:%S"))


def _rows(look: _Look, room: int | None) -> tuple[list[Row], int]:
    """The rows that fit, and how many names are left out."""
    found: list[Row] = []
    for shown, info in enumerate(look.infos):
        if room is not None and len(found) >= room:
            return found[:room], len(look.infos) - shown
        found += rows(info, look.stats.get(info.name))
    return found[:room], 0


def _frame(title: str, look: _Look, columns: int | None, lines: int | None) -> list[str]:
    def line(text: str, style: str) -> str:
        return paint(text if columns is None else clip(text, columns), style)

    shown, hidden = _rows(look, None if lines is None else max(lines - 4, 1))
    heading = f"{look.time}  {title}: {look.totals}"
    frame = [
        line(look.totals if columns and len(heading) > columns else heading, "bold"),
        line(look.trouble and f"Stale: {look.trouble}", "red"),
        *overview(shown, columns, whole_names=False),
    ]
    if lines is not None:
        frame += [""] * (lines - 1 - len(frame))
        frame.append(line(f"{hidden:,} more; q quits" if hidden else "q quits", "dim"))
    return frame


class _Watcher:
    """Looks on a thread of its own, so that keys work during a long scan or an outage."""

    def __init__(self, client: Client, pattern: str, interval: float, title: str) -> None:
        self._title = title
        self._latest: _Look | Exception | None = None
        threading.Thread(target=self._watch, args=(client, pattern, interval), daemon=True).start()

    def draw(self, columns: int, lines: int) -> list[str]:
        latest = self._latest
        if isinstance(latest, Exception):
            raise latest
        return _frame(self._title, latest, columns, lines) if latest else ["Looking..."]

    def _watch(self, client: Client, pattern: str, interval: float) -> None:
        while True:
            start = time.monotonic()
            try:
                self._latest = _look(client, pattern, _ON_SCREEN)
            except Exception as error:
                if not (isinstance(error, DlockError) and isinstance(self._latest, _Look)):
                    self._latest = error
                    return
                self._latest = replace(self._latest, trouble=plain(redact(str(error))))
                time.sleep(interval)
            else:
                # However many names there are, Redis is left alone for half of the time.
                time.sleep(max(interval, time.monotonic() - start))
