"""Aligned columns that fit a terminal. rich's tables are too slow for 100,000 rows."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dlock.cli._output import colored, paint

GAP = "  "
_WIDEST = 60  # one very long cell must not pad every other line


@dataclass(frozen=True)
class Column:
    title: str
    right: bool = False
    style: str = ""
    least: int | None = None  # how far it may shrink
    drop: int = 0  # if shrinking is not enough, the highest goes first; 0 stays
    whole: bool = False  # a cell that is too long gets a line to itself, and is not cut


def cells(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len  # slow to import, and seldom needed

    return cell_len(text)


def clip(text: str, room: int) -> str:
    """Cuts the middle, since names tend to share their start and differ at their end."""
    if cells(text) <= room:
        return text
    mark = "…" if (sys.stdout.encoding or "").lower().startswith("utf") else "~"
    head, tail = text[: room // 2], text[len(text) - (room - 1) // 2 :]
    while head and cells(head + mark + tail) > room:
        head, tail = (head, tail[1:]) if cells(tail) > cells(head) else (head[:-1], tail)
    return head + mark + tail


def _fit(columns: Sequence[Column], wanted: list[int], width: int) -> dict[int, int]:
    """The width of each column that stays, by its index."""
    least = {i: min(column.least or wanted[i], wanted[i]) for i, column in enumerate(columns)}

    def excess(widths: dict[int, int]) -> int:
        return sum(widths.values()) + len(GAP) * (len(widths) - 1) - width

    for i in sorted(least, key=lambda i: -columns[i].drop):
        if columns[i].drop and excess(least) > 0:
            del least[i]
    widths = {i: wanted[i] for i in least}
    for _ in range(excess(widths)):
        # The widest of those with slack gives way, and when none has any, the widest of all.
        widths[max(widths, key=lambda i: (widths[i] > least[i], widths[i]))] -= 1
    return {i: max(room, 1) for i, room in widths.items()}


def table(
    columns: Sequence[Column], rows: Sequence[Sequence[str]], width: int | None
) -> Iterator[str]:
    """A heading, and the rows. Without a `width` nothing is cut or left out."""
    titles = [column.title for column in columns]
    wanted = [
        min(max(map(cells, texts)), max(_WIDEST, width or 0))
        for texts in zip(titles, *rows, strict=True)
    ]
    widths = dict(enumerate(wanted)) if width is None else _fit(columns, wanted, width)
    color = colored()

    def lines(row: Sequence[str], style: str = "") -> Iterator[str]:
        parts = []
        for i, room in widths.items():
            column, text = columns[i], row[i]
            size = cells(text)
            if size > room and width is not None:
                if column.whole:
                    yield text
                text = "" if column.whole else clip(text, room)
                size = cells(text)
            if color:
                text = paint(text, style or ("dim" if text == "-" else column.style))
            pad = " " * (room - size)
            parts.append(pad + text if column.right else text + pad)
        yield GAP.join(parts).rstrip()

    yield from lines(titles, "bold")
    for row in rows:
        yield from lines(row)
