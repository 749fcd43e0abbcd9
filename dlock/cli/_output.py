"""Writing to whatever stdout is: a terminal, a file, or a pipe whose reader has left."""

import io
import os
import shutil
import sys
from collections.abc import Iterable
from typing import TextIO

import click

EXIT_NO = 1  # the command worked, and its answer is the unwelcome one
EXIT_CLOSED_PIPE = 141  # what a shell reports for SIGPIPE; click would give 1, which is taken


def width(stream: TextIO | None = None) -> int | None:
    """The columns to fit into. Only a terminal has a limit."""
    return shutil.get_terminal_size().columns if (stream or sys.stdout).isatty() else None


def colored() -> bool:
    return sys.stdout.isatty() and not os.getenv("NO_COLOR") and os.getenv("TERM") != "dumb"


def paint(text: str, style: str) -> str:
    """`style` is "bold", "dim", a color, or nothing."""
    if not (style and text and colored()):
        return text
    if style in ("bold", "dim"):
        return click.style(text, bold=style == "bold" or None, dim=style == "dim" or None)
    return click.style(text, fg=style)


def write(lines: Iterable[str], end: str = "\n") -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        sys.stdout.writelines(line + end for line in lines)
        sys.stdout.flush()
    except OSError as error:
        # Or the interpreter would fail again, and say so, when it flushes at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise click.exceptions.Exit(EXIT_CLOSED_PIPE) from None
        raise click.ClickException(f"cannot write the output: {error.strerror}") from None


def remark(text: str) -> None:
    """For people, so on stderr."""
    click.echo(text, err=True)
