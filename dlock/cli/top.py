"""``dlock top``: the busiest names, live."""

import os
import sys
import threading
import time
from dataclasses import dataclass, replace

import click

from dlock import Client, DlockError, Info
from dlock.cli import _arguments, _json
from dlock.cli._errors import redact
from dlock.cli._options import Target, server_options
from dlock.cli._output import paint, width, write
from dlock.cli._overview import longest_hold, longest_wait, overview
from dlock.cli._screen import display
from dlock.cli._table import clip
from dlock.cli._text import counted, plain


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
    LONGEST that of the oldest wait. --json prints one look.
    """
    namespace = target.namespace
    title = plain(namespace if pattern == "*" else f"{namespace} {redact(pattern)}")
    # A call retries for one lease, and until it gives up an outage would not show.
    with target.connect(lease=1) as client:
        if as_json:
            _json.write_list(map(_json.info, _look(client, pattern).infos))
        elif once or not sys.stdout.isatty() or os.getenv("TERM") == "dumb":
            write(_frame(title, _look(client, pattern), width(), None))
        else:
            display(_Watcher(client, pattern, interval, title).draw)


@dataclass(frozen=True)
class _Look:
    infos: list[Info]
    totals: str
    time: str
    trouble: str = ""  # why there is no newer one


def _look(client: Client, pattern: str) -> _Look:
    infos = client.infos(pattern)
    infos.sort(key=lambda info: (-len(info.waiters), -longest_wait(info), -longest_hold(info)))
    totals = (
        counted(len(infos), "name"),
        counted(sum(len(info.holders) for info in infos), "holder"),
        counted(sum(len(info.waiters) for info in infos), "waiter"),
    )
    return _Look(infos, ", ".join(totals), time.strftime("%H:%M:%S"))


def _frame(title: str, look: _Look, columns: int | None, lines: int | None) -> list[str]:
    def line(text: str, style: str) -> str:
        return paint(text if columns is None else clip(text, columns), style)

    infos = look.infos if lines is None else look.infos[: max(lines - 4, 1)]
    heading = f"{look.time}  {title}: {look.totals}"
    frame = [
        line(look.totals if columns and len(heading) > columns else heading, "bold"),
        line(look.trouble and f"Stale: {look.trouble}", "red"),
        *overview(infos, columns, whole_names=False),
    ]
    if lines is not None:
        hidden = len(look.infos) - len(infos)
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
                self._latest = _look(client, pattern)
            except Exception as error:
                if not (isinstance(error, DlockError) and isinstance(self._latest, _Look)):
                    self._latest = error
                    return
                self._latest = replace(self._latest, trouble=plain(redact(str(error))))
                time.sleep(interval)
            else:
                # However many names there are, Redis is left alone for half of the time.
                time.sleep(max(interval, time.monotonic() - start))
