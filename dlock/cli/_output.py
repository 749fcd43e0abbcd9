"""How a command writes its output, reports an error, and exits.

stdout may be a terminal, a file, or a pipe whose reader has left. An error is one line on stderr
with no password in it, and has an exit status that a script can test.
"""

import io
import os
import re
import shutil
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import TextIO

import click
import redis

import dlock

EXIT_NO = 1  # the command worked, and found a deadlock, an unfit server or nothing to act on
EXIT_UNAVAILABLE = 69  # EX_UNAVAILABLE in sysexits.h; click itself gives 2 for bad usage
EXIT_INTERRUPTED = 130  # what a shell reports for SIGINT
EXIT_CLOSED_PIPE = 141  # what a shell reports for SIGPIPE; click's 1 would look like EXIT_NO

_SECRETS = re.compile(r"(?<=://)\S*(?=@)|(?<=password=)[^&\s]*")


def redact(text: str) -> str:
    """Hide the credentials of any URL in `text`."""
    return _SECRETS.sub("***", text)


class _Unavailable(click.ClickException):
    exit_code = EXIT_UNAVAILABLE


@contextmanager
def report_errors() -> Iterator[None]:
    """Turn the errors that a user can cause into ones that click prints without a traceback."""
    try:
        yield
    except click.ClickException as error:
        # click quotes an unexpected argument, which may be a URL with a password. The message is
        # set through `vars` because click's annotations declare the attribute Final.
        vars(error)["message"] = redact(error.message)
        raise
    except (dlock.UnavailableError, redis.RedisError) as error:
        raise _Unavailable(redact(str(error))) from error
    except dlock.DlockError as error:
        raise click.ClickException(redact(str(error))) from error
    except KeyboardInterrupt:
        raise click.exceptions.Exit(EXIT_INTERRUPTED) from None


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
        # Discard the rest, or Python's flush at exit would fail too and print a second error.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            raise click.exceptions.Exit(EXIT_CLOSED_PIPE) from None
        raise click.ClickException(f"cannot write the output: {error.strerror}") from None


def write_stderr(text: str) -> None:
    """Print a message that is meant for a person, and must not reach a script's pipe."""
    click.echo(text, err=True)
