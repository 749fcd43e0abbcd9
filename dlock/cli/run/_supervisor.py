"""The supervisor's work while the command runs.

It tells the watchdog of each renewal, forwards signals, and does job control: the shell knows only
dlock's process group, so that group has to stop, resume and use the terminal as the command would.
"""

import contextlib
import math
import os
import signal
import threading

import dlock
from dlock.cli._options import format_duration
from dlock.cli.run._processes import kill_orphans, reap_all, signal_group
from dlock.cli.run._report import AnyLock
from dlock.cli.run._signals import SignalQueue, default_action
from dlock.cli.run._terminal import Terminal, say
from dlock.cli.run._timing import Timing, now
from dlock.cli.run._watchdog import Message, Watchdog

_WANTS_TERMINAL = signal.SIGTTIN, signal.SIGTTOU
_JOB_CONTROL = *_WANTS_TERMINAL, signal.SIGTSTP, signal.SIGCONT, signal.SIGWINCH, signal.SIGCHLD


class Supervisor:
    def __init__(
        self,
        lock: AnyLock,
        grant: dlock.Grant,
        timing: Timing,
        watchdog: Watchdog,
        signals: SignalQueue,
        terminal: Terminal,
    ) -> None:
        self._lock, self._grant, self._timing = lock, grant, timing
        self._watchdog, self._signals, self._terminal = watchdog, signals, terminal
        self._send = watchdog.channel.send
        self._command_group = 0  # until the watchdog reports it
        self._max_hold_at = math.inf  # about when the watchdog will apply --max-hold
        self._status: int | None = None
        self._stopping = False  # SIGTSTP was forwarded, so stop once the command has stopped
        self._suspended = False  # this process has stopped, and has not yet resumed the command
        self._sent_hangup = self._sent_loss = self._forwarded_sigint = False
        self.deadline = 0.0  # the end of the lease, as last sent to the watchdog
        self.cut_short = False  # the watchdog ended the command because the lock was running out
        self.overran = False  # the watchdog ended the command because of --max-hold
        # The command had the terminal and died of Ctrl-C, which the rest of the job did not get.
        self.died_of_ctrl_c = False

    def run(self) -> int:
        """Returns the exit status, or minus the signal, once nothing is left running."""
        self._signals.catch(_JOB_CONTROL)
        self._terminal.save_modes()
        self._send_lease()
        self._max_hold_at = now() + self._timing.max_hold
        self._send(Message.START, self._grant.token)
        threading.Thread(target=self._wake_on_loss, daemon=True).start()
        while self._status is None:
            self._signals.wait(self._timing.poll_interval)
            self._send_lease()
            self._read_messages()
            while self._signals.pending and self._status is None:
                self._on_signal(self._signals.pending.popleft())
        if self._terminal.take_back(self._command_group):
            self.died_of_ctrl_c = self._status == -signal.SIGINT and not self._forwarded_sigint
            # A shell restores the modes after a job dies of a signal, but dlock exits normally.
            if self._status < 0 or self.cut_short or self.overran:
                self._terminal.restore_modes()
        # Resume any process of the job, such as a pager, that stopped for want of the terminal.
        if self._terminal.in_foreground and set(_WANTS_TERMINAL) & set(
            self._signals.pending.copy()
        ):
            signal_group(self._terminal.job_group, signal.SIGCONT)
        return self._status

    def _wake_on_loss(self) -> None:
        self._grant.lost.wait()
        self._signals.wake()

    def _send_lease(self) -> None:
        """Tell the watchdog if the lease has been renewed or lost."""
        start = now()  # read before `remaining`, so that a pause in between makes the end earlier
        if remaining := self._grant.remaining:
            if start + remaining > self.deadline + 0.001:
                self.deadline = start + remaining
                self._send(Message.DEADLINE, self.deadline)
        elif not self._sent_loss:
            self._sent_loss = True
            self._send(Message.LOCK_LOST)

    def _read_messages(self) -> None:
        stop = None
        for message, value in self._watchdog.channel.receive():
            if message is Message.STARTED:
                self._command_group = int(value)
            elif message is Message.STOPPED:
                stop = int(value)
            elif message is Message.ENDING_COMMAND:
                self.cut_short = True
                say(f"{self._reason_for_ending()}; ending the command")
            elif message is Message.ENDING_AT_MAX_HOLD:
                self.overran = True
                limit = format_duration(self._timing.max_hold)
                say(f"{self._lock.name!r}: --max-hold {limit} has passed; ending the command")
            elif message is Message.ENDING_LEFTOVERS:
                say("ending what the command left running; start it with setsid to keep it")
            elif message is Message.ENDED:
                self._status = int(value)
        if self._status is None and not self._watchdog.channel.open:
            kill_orphans(self._command_group, self._watchdog.descendants)
            self._send_lease()
            say("the watchdog process died, so the command was killed")
            self._status = -signal.SIGKILL
        if stop and self._status is None and not (self.cut_short or self.overran):
            self._on_stop(stop)

    def _reason_for_ending(self) -> str:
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
            signal_group(self._watchdog.pid, signal.SIGCONT)  # the watchdog must never stay stopped
            reap_all()  # as a subreaper, this process also inherits unrelated orphans
        elif number == signal.SIGCONT:
            self._resume()
        elif number in _WANTS_TERMINAL and (
            terminal.take_back(self._command_group) or terminal.in_foreground
        ):
            # Another process of the job, such as a pager, wanted the terminal and now has it.
            signal_group(terminal.job_group, signal.SIGCONT)
        elif number in (*_WANTS_TERMINAL, signal.SIGTSTP):
            self._stopping = True
            self._send(Message.SIGNAL, signal.SIGTSTP)
        else:
            self._forwarded_sigint |= number == signal.SIGINT
            self._send(Message.SIGNAL, number)

    def _on_stop(self, number: int) -> None:
        """The command has stopped. Make the job behave as if the shell had run the command."""
        terminal = self._terminal
        if number in _WANTS_TERMINAL and terminal.foreground:
            self._give_command_the_terminal()
        elif (had_terminal := terminal.take_back(self._command_group)) or self._stopping:
            self._note_suspension("suspended")
            with default_action(signal.SIGTSTP):
                os.kill(0 if had_terminal else os.getpid(), signal.SIGTSTP)
            # With no shell to resume the job, the kernel discards the stop and no SIGCONT comes.
            self._signals.pending.append(signal.SIGCONT)

    def _give_command_the_terminal(self) -> None:
        terminal = self._terminal
        # A job in the background has to stop until the user brings it to the foreground.
        if terminal.foreground not in (terminal.job_group, self._command_group):
            self._note_suspension("the command needs the terminal")
            if not terminal.stop_until_foreground():  # the terminal will never be available
                self._send(Message.SIGNAL, signal.SIGKILL if self._sent_hangup else signal.SIGHUP)
                self._sent_hangup = True
        terminal.lend(self._command_group)
        if self._suspended:
            self._signals.pending.append(signal.SIGCONT)
        else:
            self._send(Message.SIGNAL, signal.SIGCONT)

    def _note_suspension(self, why: str) -> None:
        self._suspended = True
        if self._terminal.foreground:
            left = max(min(self.deadline - self._timing.term_lead, self._max_hold_at) - now(), 0)
            say(f"{why}; resume within {left:.1f}s, or the command is ended and the lock lost")

    def _resume(self) -> None:
        """This process has got SIGCONT. Resume the command too, if the lock is still held."""
        if self._suspended:
            self._read_messages()
            if self._status is not None:
                return
            with contextlib.suppress(dlock.DlockError):
                self._lock.extend()  # finds out whether the lock was broken during the suspension
        self._send_lease()
        if self._grant.valid:
            if self._terminal.alone_in_job and self._command_group:
                self._terminal.lend(self._command_group)
            self._send(Message.SIGNAL, signal.SIGCONT)
            self._suspended = False
        self._stopping = False
