"""The line that tells what a run is waiting for: kept fresh on a terminal, or said once."""

import contextlib
import os
import threading
import unicodedata

import dlock
from dlock.cli.run._obstacles import AnyLock, obstacles
from dlock.cli.run._terminal import Terminal, write

_REFRESH = 0.5
_ERASE = "\r\x1b[K"


def _fit(text: str) -> str:
    """A line that wraps cannot be drawn over."""
    room = 79
    with contextlib.suppress(OSError):
        room = (os.get_terminal_size(2).columns or 80) - 1
    for index, character in enumerate(text):
        room -= 2 if unicodedata.east_asian_width(character) in "WF" else 1
        if room < 0:
            return text[:index]
    return text


class WaitLine:
    def __init__(self, lock: AnyLock, terminal: Terminal, verbose: bool) -> None:
        self._lock, self._terminal, self._verbose = lock, terminal, verbose
        self._plain = verbose or os.environ.get("TERM") == "dumb"
        self._mutex, self._over = threading.Lock(), threading.Event()
        self._shown = False

    def show(self, place: int) -> None:
        if self._verbose or os.isatty(2):
            threading.Thread(target=self._follow, args=(place,), daemon=True).start()

    def close(self) -> None:
        """Does not wait for the thread, which may be stuck on Redis."""
        with self._mutex:
            self._over.set()
            if self._shown and self._is_in_front():
                write(_ERASE)

    def _is_in_front(self) -> bool:
        return self._terminal.foreground in (None, self._terminal.job)

    def _follow(self, place: int) -> None:
        name = self._lock.name
        name = name if self._plain or len(name) <= 32 else name[:29] + "..."
        while True:
            if self._verbose or self._is_in_front():
                text = f"dlock: #{place} in line for {name!r}{obstacles(self._lock, queued=True)}"
                with self._mutex:
                    if self._over.is_set():
                        return
                    if self._plain:
                        write(text + "\n")
                        return
                    self._shown = True
                    write(_ERASE + _fit(text))
            # Looking costs Redis more as the queue grows.
            if self._over.wait(_REFRESH + place / 100):
                return
            with contextlib.suppress(dlock.DlockError):
                place = self._lock.position() or place
