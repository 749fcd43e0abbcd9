"""A full-screen display that gives the terminal back as it was, however it ends."""

import os
import select
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from dlock.cli._output import write

_TICK = 0.1
# The alternate screen, no cursor, and no wrapping in case a terminal measures a glyph otherwise.
_ENTER, _LEAVE = "\x1b[?1049h\x1b[?25l\x1b[?7l", "\x1b[?7h\x1b[?25h\x1b[?1049l"

Draw = Callable[[int, int], list[str]]  # given the columns and the lines that there are


def display(draw: Draw) -> None:
    """Shows what `draw` gives, until q, Ctrl-C or SIGTERM."""
    suspensions: list[int] = []
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    if sys.platform != "win32":
        signal.signal(signal.SIGTSTP, lambda number, _: suspensions.append(number))
    with suppress(KeyboardInterrupt):
        while True:
            with _taken() as keyboard:
                shown = None
                while not suspensions:
                    size = _size()
                    if (frame := (size, draw(*size))) != shown:
                        shown = frame
                        lines = (f"\x1b[2K{line}" for line in frame[1][: size[1]])
                        write(["\x1b[H\x1b[2K", "\n".join(lines), _rest(frame[1], size[1])], end="")
                    if _quits(keyboard):
                        return
            suspensions.clear()
            os.kill(os.getpid(), signal.SIGSTOP)  # Ctrl-Z, now that the shell has its screen back


def _size() -> tuple[int, int]:
    # Not shutil's, which would prefer a stale $COLUMNS after a resize.
    columns, lines = os.get_terminal_size()
    return columns or 80, lines or 24


def _rest(lines: list[str], height: int) -> str:
    """Clears what an earlier, longer frame left below."""
    return "\n\x1b[J" if len(lines) < height else ""


@contextmanager
def _taken() -> Iterator[int | None]:
    """Gives the descriptor to read keys from, if there is one."""
    with ExitStack() as stack:
        keyboard = None
        if sys.platform != "win32" and sys.stdin and sys.stdin.isatty():
            import termios
            import tty

            keyboard = sys.stdin.fileno()
            before = termios.tcgetattr(keyboard)
            stack.callback(termios.tcsetattr, keyboard, termios.TCSAFLUSH, before)
            tty.setcbreak(keyboard)
        stack.callback(write, [_LEAVE], end="")
        write([_ENTER], end="")
        yield keyboard


def _quits(keyboard: int | None) -> bool:
    if keyboard is None:
        time.sleep(_TICK)
    elif select.select([keyboard], [], [], _TICK)[0]:
        keys = os.read(keyboard, 1024)
        return not keys or b"q" in keys.lower()
    return False
