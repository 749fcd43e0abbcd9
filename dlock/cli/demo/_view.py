"""Draws the demo. Shapes carry the meaning and colour only helps, so it reads well in a log."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import count, pairwise
from typing import NamedTuple

from rich.console import Console, RenderableType
from rich.padding import Padding
from rich.table import Table
from rich.text import Text

from dlock.cli._output import redact
from dlock.cli.demo import _scenes
from dlock.cli.demo._scenes import Crash, Ledger, Turn
from dlock.cli.demo._workers import NAMES

_COLOURS = dict(zip(NAMES, ("cyan", "magenta", "yellow", "blue"), strict=True))
_INDENT = 3
_MAX_WIDTH = 100


class _Glyphs(NamedTuple):
    holding: str
    waiting: str
    killed: str
    leased: str
    axis: str


_UNICODE = _Glyphs("█", "·", "X", "░", "─")
_ASCII = _Glyphs("#", ".", "X", "~", "-")


class View:
    def __init__(self) -> None:
        self._console = Console(highlight=False)
        self._console.width = min(self._console.width, _MAX_WIDTH)
        self._glyphs = _ASCII if self._console.options.ascii_only else _UNICODE
        self._columns = max(20, self._console.width - _INDENT - len("A ") - 1)
        self._scene_numbers = count(1)

    def opening(self, pids: Mapping[str, int | None], url: str, *, embedded: bool) -> None:
        server = "a throwaway server" if embedded else "the server"
        self._console.print(
            Text.assemble(("dlock demo", "bold"), f" on {server} at {redact(url)}"),
        )
        processes = ", ".join(f"{_who(name)} (pid {pid})" for name, pid in pids.items())
        self._console.print(f"Processes {processes}")

    @contextmanager
    def scene(self, title: str) -> Iterator[None]:
        self._console.print(f"\n[bold]{next(self._scene_numbers)}. {title}[/]")
        if not self._console.is_interactive:
            yield
            return
        with self._console.status("[dim]running[/]", spinner="line"):
            yield

    def bank(self, unlocked: Ledger, locked: Ledger) -> None:
        self._say(
            f"Each process makes {_scenes.DEPOSITS} deposits of ${_scenes.AMOUNT}: "
            "read the balance, add, write it back.\n"
        )
        table = Table(box=None, padding=(0, 3, 0, 0), header_style="dim")
        table.add_column()
        table.add_column("deposited", justify="right")
        table.add_column("balance", justify="right")
        table.add_column()
        for label, ledger in (("without the lock", unlocked), ("with the lock", locked)):
            lost = ledger.deposited - ledger.balance
            verdict = f"[bold red]${lost:,} lost[/]" if lost else "[bold green]exact[/]"
            table.add_row(label, f"${ledger.deposited:,}", f"${ledger.balance:,}", verdict)
        self._say(table)

    def contests(self, fair: Sequence[Turn], nonfair: Sequence[Turn]) -> None:
        self._say(
            f"Each holds the lock for {_ms(_scenes.CONTEST_HOLD)}, then asks again.   "
            f"{self._glyphs.holding} holding  {self._glyphs.waiting} waiting"
        )
        span = max(turns[-1].left - turns[0].got for turns in (fair, nonfair))
        for title, turns in (
            ("[bold]fair[/]: first come, first served", fair),
            ("[bold]nonfair[/]: a newcomer may barge, but nobody starves", nonfair),
        ):
            handovers = sum(before.who != after.who for before, after in pairwise(turns))
            longest = max(turn.got - turn.asked for turn in turns)
            self._say(f"\n{title}")
            self._timeline(turns, span)
            self._say(
                f"{len(turns)} turns, {handovers} changes of holder, longest wait {_ms(longest)}"
            )

    def floods(self, in_line: Sequence[Turn], gated: Sequence[Turn]) -> None:
        small = _scenes.SMALL
        flood = sum(turn.who != small for turn in gated)
        self._say(
            f"One tenant queues {flood} calls of {_ms(_scenes.FLOOD_HOLD)} for "
            f"{_scenes.FLOOD_PERMITS} permits. Then {_who(small)} queues {len(gated) - flood}."
        )
        span = max(turns[-1].left - turns[0].got for turns in (in_line, gated))
        for title, turns in (
            ("[bold]fair semaphore[/]: one line for all", in_line),
            ("[bold]gate[/]: tenants take turns", gated),
        ):
            last = max(turn.got for turn in turns if turn.who == small)
            ahead = sum(turn.who != small and turn.got < last for turn in turns)
            self._say(f"\n{title}")
            self._timeline(turns, span)
            self._say(
                f"{_who(small)}'s last call started after [bold]{_ms(last - turns[0].got)}[/], "
                f"behind {ahead} of the flood's {flood}"
            )

    def crash(self, crash: Crash) -> None:
        victim, successor, glyphs = crash.victim, crash.successors[0], self._glyphs
        self._say(
            f"{_who(victim.who)} renews a {_scenes.CRASH_LEASE:g} s lease until it gets SIGKILL.   "
            f"[bold red]{glyphs.killed}[/] killed  {glyphs.leased} lease running out\n"
        )
        turns = [victim, *crash.successors]
        self._timeline(turns, turns[-1].left - victim.got, crash)
        self._say(
            f"{_who(successor.who)} took over "
            f"[bold]{_ms(successor.got - victim.left)}[/] after the kill.\n"
            f"The fencing token rose from {victim.token} to {successor.token},\n"
            f"so a store can refuse a write of {_who(victim.who)}'s that arrives late."
        )

    def _timeline(self, turns: Sequence[Turn], span: float, crash: Crash | None = None) -> None:
        """Draw a row for each process, over `span` seconds from the first grant."""

        def column(moment: float) -> int:
            return max(0, round((moment - turns[0].got) / span * self._columns))

        rows = {name: [(" ", "")] * self._columns for name in NAMES}

        def paint(who: str, start: int, end: int, glyph: str, style: str) -> None:
            for index in range(start, min(end, self._columns)):
                rows[who][index] = (glyph, style)

        glyphs = self._glyphs
        last_left: dict[str, float] = {}
        for turn in turns:
            # The moment spent releasing counts as waiting, or it would leave holes in the row.
            since, last_left[turn.who] = last_left.get(turn.who, turn.asked), turn.left
            paint(turn.who, column(since), column(turn.got), glyphs.waiting, "dim")
            paint(turn.who, column(turn.got), column(turn.left), glyphs.holding, _COLOURS[turn.who])
        if crash is not None:
            who, killed = crash.victim.who, column(crash.victim.left)
            paint(who, killed, column(crash.successors[0].got), glyphs.leased, _COLOURS[who])
            paint(who, killed, killed + 1, glyphs.killed, "bold red")

        for name, cells in rows.items():
            self._say(Text.assemble(Text.from_markup(f"{_who(name)} "), *cells))
        axis = f" {span:.1f} s".rjust(self._columns - len("0 "), glyphs.axis)
        self._say(f"  [dim]0 {axis}[/]")

    def _say(self, content: RenderableType) -> None:
        self._console.print(Padding.indent(content, _INDENT))


def _who(name: str) -> str:
    return f"[bold {_COLOURS[name]}]{name}[/]"


def _ms(seconds: float) -> str:
    return f"{seconds * 1000:,.0f} ms"
