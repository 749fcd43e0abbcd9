"""dlock's part while the command runs: it passes on renewals, signals and job control."""

import contextlib
import os
import signal
import threading

import dlock
from dlock.cli.run._channel import Word
from dlock.cli.run._family import kill_orphans, reap_all, signal_group
from dlock.cli.run._obstacles import AnyLock
from dlock.cli.run._signals import Inbox, uncaught
from dlock.cli.run._terminal import Terminal, say
from dlock.cli.run._timing import Timing, now
from dlock.cli.run._warden import Warden

_WANTS_TERMINAL = signal.SIGTTIN, signal.SIGTTOU
_JOB_CONTROL = *_WANTS_TERMINAL, signal.SIGTSTP, signal.SIGCONT, signal.SIGWINCH, signal.SIGCHLD


class Supervisor:
    def __init__(
        self,
        lock: AnyLock,
        grant: dlock.Grant,
        timing: Timing,
        warden: Warden,
        inbox: Inbox,
        terminal: Terminal,
    ) -> None:
        self._lock, self._grant, self._timing = lock, grant, timing
        self._warden, self._inbox, self._terminal = warden, inbox, terminal
        self._send = warden.channel.send
        self._group = 0
        self._status: int | None = None
        self._stopping = False  # a stop was passed on, and dlock is to follow the command
        self._suspended = self._hung_up = self._told_loss = self._passed_interrupt = False
        self.deadline = 0.0
        self.evicted = False
        self.took_ctrl_c = False  # the command died of one that the rest of the job did not get

    def run(self) -> int:
        """Returns the exit status, or minus the signal, once nothing is left running."""
        self._inbox.catch(_JOB_CONTROL)
        self._terminal.save_modes()
        self._report_lease()
        self._send(Word.START, self._grant.token)
        threading.Thread(target=self._await_loss, daemon=True).start()
        while self._status is None:
            self._inbox.wait(self._timing.tick)
            self._report_lease()
            self._read_news()
            while self._inbox.signals and self._status is None:
                self._on_signal(self._inbox.signals.popleft())
        if self._terminal.take_back(self._group):
            self.took_ctrl_c = self._status == -signal.SIGINT and not self._passed_interrupt
            if self._status < 0 or self.evicted:  # a shell does this only if it sees the signal
                self._terminal.restore_modes()
        if self._terminal.ours and set(_WANTS_TERMINAL) & set(self._inbox.signals.copy()):
            signal_group(self._terminal.job, signal.SIGCONT)
        return self._status

    def _await_loss(self) -> None:
        self._grant.lost.wait()
        self._inbox.ring()

    def _report_lease(self) -> None:
        start = now()  # read first, so that a pause here errs on the early side
        if remaining := self._grant.remaining:
            if start + remaining > self.deadline + 0.001:
                self.deadline = start + remaining
                self._send(Word.DEADLINE, self.deadline)
        elif not self._told_loss:
            self._told_loss = True
            self._send(Word.LOST)

    def _read_news(self) -> None:
        stop = None
        for word, value in self._warden.channel.receive():
            if word is Word.STARTED:
                self._group = int(value)
            elif word is Word.STOPPED:
                stop = int(value)
            elif word is Word.EVICTING:
                self.evicted = True
                say(f"{self._trouble()}; ending the command")
            elif word is Word.SWEEPING:
                say("ending what the command left running; start it with setsid to keep it")
            elif word is Word.ENDED:
                self._status = int(value)
        if self._status is None and not self._warden.channel.open:
            kill_orphans(self._group, self._warden.descendants)
            self._report_lease()
            say("the warden process died, so the command was killed")
            self._status = -signal.SIGKILL
        if stop and self._status is None and not self.evicted:
            self._on_stop(stop)

    def _trouble(self) -> str:
        if self._suspended and (self._grant.valid or now() >= self.deadline):
            return f"{self._lock.name!r}: the lock was not renewed while the job was suspended"
        try:
            self._grant.check()
        except dlock.LockLostError as error:
            return str(error)
        return f"{self._lock.name!r}: the lock could not be renewed in time"

    def _on_signal(self, number: int) -> None:
        terminal = self._terminal
        if number == signal.SIGCHLD:
            signal_group(self._warden.pid, signal.SIGCONT)  # the warden must never stay stopped
            reap_all()  # the orphans of a child that dlock was started with
        elif number == signal.SIGCONT:
            self._resume()
        elif number in _WANTS_TERMINAL and (terminal.take_back(self._group) or terminal.ours):
            signal_group(terminal.job, signal.SIGCONT)  # it is the turn of the pager, say
        elif number in (*_WANTS_TERMINAL, signal.SIGTSTP):
            self._stopping = True
            self._send(Word.SIGNAL, signal.SIGTSTP)
        else:
            self._passed_interrupt |= number == signal.SIGINT
            self._send(Word.SIGNAL, number)

    def _on_stop(self, number: int) -> None:
        """Makes the job do what it would have done with the command in dlock's place."""
        terminal = self._terminal
        if number in _WANTS_TERMINAL and terminal.foreground:
            self._serve_terminal()
        elif (had_terminal := terminal.take_back(self._group)) or self._stopping:
            self._announce("suspended")
            with uncaught(signal.SIGTSTP):
                os.kill(0 if had_terminal else os.getpid(), signal.SIGTSTP)
            # Also when there is no shell to resume the job, and so it did not stop at all.
            self._inbox.signals.append(signal.SIGCONT)

    def _serve_terminal(self) -> None:
        terminal = self._terminal
        if terminal.foreground not in (terminal.job, self._group):
            self._announce("the command needs the terminal")
            if not terminal.stop_for_it():
                self._send(Word.SIGNAL, signal.SIGKILL if self._hung_up else signal.SIGHUP)
                self._hung_up = True
        terminal.lend(self._group)
        if self._suspended:
            self._inbox.signals.append(signal.SIGCONT)
        else:
            self._send(Word.SIGNAL, signal.SIGCONT)

    def _announce(self, why: str) -> None:
        self._suspended = True
        if self._terminal.foreground:
            left = max(self.deadline - self._timing.notice - now(), 0)
            say(f"{why}; resume within {left:.1f}s, or the command is ended and the lock lost")

    def _resume(self) -> None:
        if self._suspended:
            self._read_news()
            if self._status is not None:
                return
            with contextlib.suppress(dlock.DlockError):
                self._lock.extend()  # it may have been broken while nobody was listening
        self._report_lease()
        if self._grant.valid:
            if self._terminal.alone and self._group:
                self._terminal.lend(self._group)
            self._send(Word.SIGNAL, signal.SIGCONT)
            self._suspended = False
        self._stopping = False
