"""The process that starts the command, and ends it in time even if dlock is frozen or dead."""

import contextlib
import math
import os
import signal
import socket
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dlock.cli.run._channel import Channel, Word
from dlock.cli.run._descendants import Descendants
from dlock.cli.run._family import POLL, Family, signal_group
from dlock.cli.run._launch import EXIT_CANNOT_RUN, environment, launch
from dlock.cli.run._signals import Inbox, blocked
from dlock.cli.run._terminal import Terminal, say
from dlock.cli.run._timing import Timing, now
from dlock.cli.run._tripwires import Tripwires

_NAP = 0.25  # timers stop while the machine sleeps, and the lease does not
_SETTLE = 0.2  # the least time for `setsid daemon &` to get away


class Warden(NamedTuple):
    pid: int
    channel: Channel
    descendants: Descendants  # dlock's, to which the warden's fall if it dies


@contextlib.contextmanager
def warden(name: str, argv: Sequence[str], timing: Timing, terminal: Terminal) -> Iterator[Warden]:
    """Forks, so it must be called before the client has started any thread."""
    descendants = Descendants(terminal.job)
    ours, theirs = map(Channel, socket.socketpair())
    # For good in the warden: a signal meant for everything called dlock must not end it.
    with blocked(*signal.valid_signals()) as mask:
        if (pid := os.fork()) == 0:
            try:
                os.setpgid(0, 0)
                ours.close()
                _Watch(theirs, timing, terminal).serve(name, argv, mask)
            except Exception as error:
                say(f"the warden failed: {error!r}")
            finally:
                os._exit(0)
    theirs.close()
    try:
        yield Warden(pid, ours, descendants)
    finally:
        ours.close()
        signal_group(pid, signal.SIGCONT)
        with contextlib.suppress(ChildProcessError):
            os.waitpid(pid, 0)


class _Watch:
    def __init__(self, channel: Channel, timing: Timing, terminal: Terminal) -> None:
        self._channel, self._timing, self._terminal = channel, timing, terminal
        self._inbox = Inbox(channel)
        self._inbox.catch([signal.SIGCHLD])
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
        self._deadline = 0.0
        self._sweep_at = self._kill_at = math.inf

    def serve(self, name: str, argv: Sequence[str], mask: set[int]) -> None:
        descendants, env = Descendants(self._terminal.job), environment()
        orders: list[tuple[Word, str]] = []
        while not (token := dict(orders).get(Word.START)):
            self._inbox.wait(None)
            orders += self._channel.receive()
            if not self._channel.open:
                return
        self._deadline = float(dict(orders)[Word.DEADLINE])
        if now() >= self._deadline - self._timing.notice:
            self._channel.send(Word.EVICTING)
            self._channel.send(Word.ENDED)
            return
        env |= {"DLOCK_NAME": name, "DLOCK_TOKEN": token}
        try:
            leader = launch(argv, env, mask, self._terminal)
        except OSError as error:
            say(f"{argv[0]!r}: {error.strerror}")
            self._channel.send(Word.ENDED, EXIT_CANNOT_RUN)
            return
        self._channel.send(Word.STARTED, leader)
        family = Family(leader, descendants)
        try:
            self._guard(family, Tripwires(descendants), orders)
        except BaseException:
            family.signal(signal.SIGKILL)
            raise
        self._channel.send(Word.ENDED, family.status or 0)
        if not self._channel.open:
            self._terminal.take_back(leader)

    def _guard(self, family: Family, tripwires: Tripwires, orders: list[tuple[Word, str]]) -> None:
        while True:
            self._inbox.signals.clear()
            if stop := family.reap():
                self._channel.send(Word.STOPPED, stop)
            if family.is_gone():
                return
            tripwires.tend()
            for word, value in orders + self._channel.receive():
                self._obey(family, word, value)
            orders = []
            if not self._channel.open:
                self._kill_at = 0
            self._inbox.wait(self._enforce(family))

    def _obey(self, family: Family, word: Word, value: str) -> None:
        if word is Word.DEADLINE:
            self._deadline = float(value)
        elif word is Word.SIGNAL and self._kill_at > now():
            signal_group(family.leader, int(value))
        elif word is Word.LOST and self._kill_at == math.inf:
            self._evict(family, wake=False)

    def _enforce(self, family: Family) -> float:
        """Sends what is due, and returns how long to wait."""
        if family.status is not None and self._sweep_at == math.inf:
            self._sweep_at = now() + max(self._timing.grace, _SETTLE)
        if self._kill_at == math.inf:
            if now() >= self._deadline - self._timing.notice:
                self._evict(family, wake=True)
            elif now() >= self._sweep_at:
                self._channel.send(Word.SWEEPING)
                self._terminate(family, wake=True)
        if now() >= self._kill_at:
            family.signal(signal.SIGKILL)
            return POLL
        due = self._deadline - self._timing.notice if self._kill_at == math.inf else self._kill_at
        return min(due - now(), _NAP if family.status is None else POLL)

    def _evict(self, family: Family, wake: bool) -> None:
        self._channel.send(Word.EVICTING)
        self._terminate(family, wake)

    def _terminate(self, family: Family, wake: bool) -> None:
        """A stopped command is woken to clean up only while the lock still covers it."""
        self._kill_at = min(now() + self._timing.grace, self._deadline - self._timing.margin)
        if family.stopped and not wake:
            self._kill_at = 0
        elif wake and self._kill_at > now():
            family.signal(signal.SIGTERM, signal.SIGCONT)
        else:
            family.signal(signal.SIGTERM)
