"""A full-screen display that gives the terminal back as it was, however it ends."""

import os
import select
import signal
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from dlock.cli._output import write

_REDRAW_INTERVAL = 0.1
_CTRL_Z = b"\x1a"
# The alternate screen, no cursor, and no wrapping in case a terminal measures a glyph otherwise.
_ENTER, _LEAVE = "\x1b[?1049h\x1b[?25l\x1b[?7l", "\x1b[?7h\x1b[?25h\x1b[?1049l"

Draw = Callable[[int, int], list[str]]  # from the screen's width and height to its lines


def display(draw: Draw) -> None:
    """Shows what `draw` gives, until q, Ctrl-C or SIGTERM."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    with suppress(KeyboardInterrupt):
        while _show(draw) == _CTRL_Z:
            # Suspend the job, as the terminal would have done for Ctrl-Z. tcgetpgrp fails if
            # stdin is not this process's controlling terminal.
            with suppress(OSError):
                if os.tcgetpgrp(sys.stdin.fileno()) == os.getpgrp():
                    os.killpg(os.getpgrp(), signal.SIGTSTP)


def _show(draw: Draw) -> bytes:
    """Redraw until q or Ctrl-Z is pressed, and return that key."""
    with _full_screen() as keyboard:
        shown = None
        while True:
            # shutil.get_terminal_size would prefer $COLUMNS, which is stale after a resize.
            size = os.get_terminal_size()
            height = size.lines or 24
            lines = draw(size.columns or 80, height)[:height]
            if (size, lines) != shown:
                shown = size, lines
                rows = "\n".join(f"\x1b[2K{line}" for line in lines + [""] * (height - len(lines)))
                write([f"\x1b[H{rows}"], end="")
            if (key := _read_key(keyboard)) in (b"q", _CTRL_Z):
                return key


@contextmanager
def _full_screen() -> Iterator[int | None]:
    """Take over the terminal. Yields the file descriptor to read keys from, if there is one."""
    with ExitStack() as stack:
        keyboard = None
        if sys.platform != "win32" and sys.stdin and sys.stdin.isatty():
            import termios

            keyboard = sys.stdin.fileno()
            before, modes = termios.tcgetattr(keyboard), termios.tcgetattr(keyboard)
            stack.callback(termios.tcsetattr, keyboard, termios.TCSAFLUSH, before)
            modes[3] &= ~(termios.ECHO | termios.ICANON)
            modes[6][termios.VMIN], modes[6][termios.VTIME] = 1, 0
            # Have Ctrl-Z arrive as a key. As a signal it would stop a wrapper such as `uv run` at
            # once, and the shell would take the terminal back before its modes were restored.
            modes[6][termios.VSUSP] = os.fpathconf(keyboard, "PC_VDISABLE")
            termios.tcsetattr(keyboard, termios.TCSAFLUSH, modes)
        stack.callback(write, [_LEAVE], end="")
        write([_ENTER], end="")
        yield keyboard


def _read_key(keyboard: int | None) -> bytes:
    if keyboard is None:
        time.sleep(_REDRAW_INTERVAL)
    elif select.select([keyboard], [], [], _REDRAW_INTERVAL)[0]:
        return os.read(keyboard, 1).lower() or b"q"
    return b""
