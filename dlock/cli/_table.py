"""Aligned columns that fit a terminal. rich's tables are too slow for 100,000 rows."""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from dlock.cli._output import colored, paint

_GAP = "  "
_MAX_PADDED_WIDTH = 60  # one very long cell must not pad every other line


@dataclass(frozen=True)
class Column:
    title: str
    right: bool = False
    style: str = ""
    min_width: int | None = None  # None means that the column does not shrink
    drop_rank: int = 0  # if shrinking is not enough, the highest rank is left out first; 0 never is
    never_cut: bool = False  # a cell that is too long gets a line to itself instead


def _display_width(text: str) -> int:
    if text.isascii():
        return len(text)
    from rich.cells import cell_len  # slow to import, and seldom needed

    return cell_len(text)


def clip(text: str, room: int) -> str:
    """Cuts the middle, since names tend to share their start and differ at their end."""
    if _display_width(text) <= room:
        return text
    mark = "…" if (sys.stdout.encoding or "").lower().startswith("utf") else "~"
    head, tail = text[: room // 2], text[len(text) - (room - 1) // 2 :]
    while head and _display_width(head + mark + tail) > room:
        head, tail = (
            (head, tail[1:]) if _display_width(tail) > _display_width(head) else (head[:-1], tail)
        )
    return head + mark + tail


def _fit(columns: Sequence[Column], wanted: list[int], width: int) -> dict[int, int]:
    """The width of each column that stays, by its index."""
    minimum = {i: min(column.min_width or wanted[i], wanted[i]) for i, column in enumerate(columns)}

    def excess(widths: dict[int, int]) -> int:
        return sum(widths.values()) + len(_GAP) * (len(widths) - 1) - width

    for i in sorted(minimum, key=lambda i: -columns[i].drop_rank):
        if columns[i].drop_rank and excess(minimum) > 0:
            del minimum[i]
    widths = {i: wanted[i] for i in minimum}
    for _ in range(excess(widths)):
        # Narrow the widest column that is above its minimum, or failing that the widest of all.
        widths[max(widths, key=lambda i: (widths[i] > minimum[i], widths[i]))] -= 1
    return {i: max(room, 1) for i, room in widths.items()}


def table(
    columns: Sequence[Column], rows: Sequence[Sequence[str]], width: int | None
) -> Iterator[str]:
    """A heading, and the rows. Without a `width` nothing is cut or left out."""
    titles = [column.title for column in columns]
    wanted = [
        min(max(map(_display_width, texts)), max(_MAX_PADDED_WIDTH, width or 0))
        for texts in zip(titles, *rows, strict=True)
    ]
    widths = dict(enumerate(wanted)) if width is None else _fit(columns, wanted, width)
    color = colored()

    def lines(row: Sequence[str], style: str = "") -> Iterator[str]:
        parts = []
        for i, room in widths.items():
            column, text = columns[i], row[i]
            size = _display_width(text)
            if size > room and width is not None:
                if column.never_cut:
                    yield text
                text = "" if column.never_cut else clip(text, room)
                size = _display_width(text)
            if color:
                text = paint(text, style or ("dim" if text == "-" else column.style))
            pad = " " * (room - size)
            parts.append(pad + text if column.right else text + pad)
        yield _GAP.join(parts).rstrip()

    yield from lines(titles, "bold")
    for row in rows:
        yield from lines(row)
