"""What a run says on stderr about its wait for the lock, and about how it ended."""

import contextlib
import os
import signal
import socket
import threading
import unicodedata

import dlock
from dlock.cli._text import limit, process, span, split_cooling, time_left
from dlock.cli.run._terminal import Terminal, say, write
from dlock.cli.run._timing import now

AnyLock = dlock.Lock | dlock.ReadLock | dlock.Semaphore | dlock.Gate

_QUERY_TIMEOUT = 2.0  # in an outage, the client itself would retry for a whole lease
_REFRESH_INTERVAL = 0.5
_ERASE_LINE = "\r\x1b[K"


def why_busy(lock: AnyLock, *, queued: bool) -> str:
    """Clauses to append to a message, such as ", held by web:41 for 3.0s". Empty on an error."""
    try:
        info = lock.info()
        # `stats` reads every busy key of the gate, which is too costly for each waiter to repeat.
        rate = lock.stats().rate if isinstance(lock, dlock.Gate) and not queued else None
    except dlock.DlockError:
        return ""
    # This run may have been granted the lock by now, and must not name itself as the holder.
    this_process = socket.gethostname(), os.getpid()
    live, cooling = split_cooling(
        party
        for party in info.holders
        if party.cooling_down or (party.host, party.pid) != this_process
    )
    reasons = []
    if live:
        reasons.append(f"held by {process(live[0])} for {span(live[0].age)}{_and_more(live)}")
    if cooling:
        after = f"{process(cooling[0])}{_and_more(cooling)}"
        reasons.append(f"cooling down after {after}, {time_left(cooling)} left")
    if info.state.get("permits") == 0:
        reasons.append("paused")
    elif rate:
        reasons.append(f"limited to {limit(rate)}")
    if not queued:
        if not info.holders:
            reasons.append("with no holder now")
        if info.waiters:
            reasons.append(f"{len(info.waiters):,} in line")
    return "".join(f", {reason}" for reason in reasons)


def _why_busy_with_timeout(lock: AnyLock) -> str:
    """`why_busy`, for a run that has given up and must not now hang on Redis."""
    answer = ""

    def ask() -> None:
        nonlocal answer
        answer = why_busy(lock, queued=False)

    thread = threading.Thread(target=ask, daemon=True)
    thread.start()
    thread.join(_QUERY_TIMEOUT)
    return answer


def _and_more(holders: list[dlock.Party]) -> str:
    return f" and {len(holders) - 1} more" if len(holders) > 1 else ""


def _fit_to_terminal(text: str) -> str:
    """Cut `text` to the terminal's width, because a line that wraps cannot be redrawn."""
    room = 79
    with contextlib.suppress(OSError):
        room = (os.get_terminal_size(2).columns or 80) - 1
    for index, character in enumerate(text):
        room -= 2 if unicodedata.east_asian_width(character) in "WF" else 1
        if room < 0:
            return text[:index]
    return text


class WaitStatus:
    """The line that gives a waiting run's place in the queue, and the lock's holder.

    A terminal has the line redrawn in place. With --verbose or a dumb terminal it is printed once.
    """

    def __init__(self, lock: AnyLock, terminal: Terminal, verbose: bool) -> None:
        self._lock, self._terminal, self._verbose = lock, terminal, verbose
        self._plain = verbose or os.environ.get("TERM") == "dumb"
        self._mutex, self._closed = threading.Lock(), threading.Event()
        self._shown = False

    def show(self, place: int) -> None:
        if self._verbose or os.isatty(2):
            threading.Thread(target=self._keep_updated, args=(place,), daemon=True).start()

    def close(self) -> None:
        """Erase the line. This does not join the updating thread, which may be stuck on Redis."""
        with self._mutex:
            self._closed.set()
            if self._shown and self._may_draw():
                write(_ERASE_LINE)

    def _may_draw(self) -> bool:
        """A background job must not draw over what the user is doing."""
        return self._terminal.foreground in (None, self._terminal.job_group)

    def _keep_updated(self, place: int) -> None:
        name = self._lock.name
        name = name if self._plain or len(name) <= 32 else name[:29] + "..."
        while True:
            if self._verbose or self._may_draw():
                text = f"dlock: #{place} in line for {name!r}{why_busy(self._lock, queued=True)}"
                with self._mutex:
                    if self._closed.is_set():
                        return
                    if self._plain:
                        write(text + "\n")
                        return
                    self._shown = True
                    write(_ERASE_LINE + _fit_to_terminal(text))
            # A longer queue costs Redis more to list, so runs far back in it refresh less often.
            if self._closed.wait(_REFRESH_INTERVAL + place / 100):
                return
            with contextlib.suppress(dlock.DlockError):
                place = self._lock.position() or place


def _signal_name(number: int) -> str:
    try:
        return signal.Signals(number).name
    except ValueError:  # most real-time signals have none
        return f"signal {number}"


class Report:
    """One line for each event of a run, for cron's mail or a log. Most need --verbose."""

    def __init__(self, lock: AnyLock, verbose: bool) -> None:
        self._lock, self._verbose = lock, verbose
        self._phase_start = now()  # the start of the wait, and then of the hold

    def acquired(self, token: int) -> None:
        self._say(f"acquired after {self._end_phase()}, token {token}")

    def interrupted(self, number: int) -> None:
        self._say(f"{_signal_name(number)} ended the wait after {self._end_phase()}")

    def gave_up(self) -> None:
        if self._verbose:
            self._say(f"gave up after {self._end_phase()}{_why_busy_with_timeout(self._lock)}")
        elif os.isatty(2):  # without a terminal stay silent like flock, or cron would send mail
            say(f"{self._lock.name!r} is busy{_why_busy_with_timeout(self._lock)}")

    def ran(self, status: int, seconds: float) -> None:
        how = f"exited with {status}" if status >= 0 else f"died of {_signal_name(-status)}"
        self._say(f"the command {how} after {span(seconds)}")

    def cooling_down(self, seconds: float) -> None:
        self._say(f"cooling down, {span(seconds)} left")

    def lost(self) -> None:
        self._say(f"lost the lock; the run ended after {self._end_phase()}")

    def _end_phase(self) -> str:
        """How long the wait or the hold has taken. The next phase is timed from now."""
        start, self._phase_start = self._phase_start, now()
        return span(self._phase_start - start)

    def _say(self, text: str) -> None:
        if self._verbose:
            say(f"{self._lock.name!r}: {text}")
