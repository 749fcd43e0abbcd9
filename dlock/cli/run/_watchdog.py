"""The watchdog process, which starts the command and ends it before the lease does."""

import contextlib
import enum
import math
import os
import signal
import socket
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from dlock.cli.run._launch import EXIT_CANNOT_RUN, environment, launch
from dlock.cli.run._processes import (
    POLL_INTERVAL,
    DeadMansSwitches,
    Descendants,
    ProcessTree,
    signal_group,
)
from dlock.cli.run._signals import SignalQueue, blocked
from dlock.cli.run._terminal import Terminal, say
from dlock.cli.run._timing import Timing, now

_MAX_WAIT = 0.25  # a timeout pauses while the machine sleeps but the lease does not, so wake often
_MIN_LEFTOVER_TIME = 0.2  # lets `setsid daemon &` leave the session, however short --grace is


class Message(enum.IntEnum):
    """What the supervisor and the watchdog tell each other. A message may carry one number."""

    # From the supervisor:
    DEADLINE = enum.auto()  # the lease now ends at this time, on the clock of `now()`
    START = enum.auto()  # start the command, with this fencing token
    SIGNAL = enum.auto()  # send this signal to the command's process group
    LOCK_LOST = enum.auto()
    # From the watchdog:
    STARTED = enum.auto()  # the command has this pid, which is also its process group
    STOPPED = enum.auto()  # this signal has suspended the command
    ENDING_COMMAND = enum.auto()  # because the lock is lost, or its lease is about to end
    ENDING_AT_MAX_HOLD = enum.auto()  # the command has run for all of --max-hold
    ENDING_LEFTOVERS = enum.auto()  # the command has exited, and left processes running
    ENDED = enum.auto()  # nothing runs any more; carries the exit status, or minus the signal


class Channel:
    """One end of the socket between the two. `open` turns false when the other end has closed."""

    def __init__(self, end: socket.socket) -> None:
        self._socket, self._unread = end, b""
        self.open = True

    def fileno(self) -> int:
        return self._socket.fileno()

    def send(self, message: Message, value: float = 0) -> None:
        with contextlib.suppress(ConnectionError):  # `receive` notices a closed peer
            self._socket.sendall(f"{message:d} {value}\n".encode())

    def receive(self) -> list[tuple[Message, str]]:
        """The messages that have arrived, each with its number as text. Never blocks."""
        try:
            while data := self._socket.recv(4096, socket.MSG_DONTWAIT):
                self._unread += data
            self.open = False
        except BlockingIOError:
            pass
        except ConnectionError:
            self.open = False
        *lines, self._unread = self._unread.split(b"\n")
        return [
            (Message(int(message)), value.decode()) for message, value in map(bytes.split, lines)
        ]

    def close(self) -> None:
        self._socket.close()


class Watchdog(NamedTuple):
    """The supervisor's handle on the watchdog."""

    pid: int
    channel: Channel
    descendants: Descendants  # the supervisor's; it inherits the command if the watchdog dies


@contextlib.contextmanager
def start_watchdog(
    name: str, argv: Sequence[str], timing: Timing, terminal: Terminal
) -> Iterator[Watchdog]:
    """Fork the watchdog. Call this before the client starts a thread, or the fork is unsafe."""
    descendants = Descendants(terminal.job_group)
    ours, theirs = map(Channel, socket.socketpair())
    # The watchdog never leaves this block, so that `pkill dlock` cannot end it before the command.
    with blocked(*signal.valid_signals()) as mask:
        if (pid := os.fork()) == 0:
            try:
                os.setpgid(0, 0)
                ours.close()
                _WatchdogProcess(theirs, timing, terminal).serve(name, argv, mask)
            except Exception as error:
                say(f"the watchdog failed: {error!r}")
            finally:
                os._exit(0)
    theirs.close()
    try:
        yield Watchdog(pid, ours, descendants)
    finally:
        ours.close()
        signal_group(pid, signal.SIGCONT)
        with contextlib.suppress(ChildProcessError):
            os.waitpid(pid, 0)


class _WatchdogProcess:
    def __init__(self, channel: Channel, timing: Timing, terminal: Terminal) -> None:
        self._channel, self._timing, self._terminal = channel, timing, terminal
        self._signals = SignalQueue(channel.fileno())
        self._signals.catch([signal.SIGCHLD])
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGCHLD])
        self._deadline = 0.0
        self._max_hold_at = math.inf  # set when the command starts
        self._end_leftovers_at = math.inf  # set when the command exits
        self._kill_at = math.inf  # set when TERM is sent, or to 0 for KILL at once

    def serve(self, name: str, argv: Sequence[str], mask: set[int]) -> None:
        """Wait for START, run the command, and return when none of its processes is left."""
        descendants, env = Descendants(self._terminal.job_group), environment()
        messages: list[tuple[Message, str]] = []
        while not (token := dict(messages).get(Message.START)):
            self._signals.wait(None)
            messages += self._channel.receive()
            if not self._channel.open:
                return
        self._deadline = float(dict(messages)[Message.DEADLINE])
        if now() >= self._deadline - self._timing.term_lead:
            self._channel.send(Message.ENDING_COMMAND)
            self._channel.send(Message.ENDED)
            return
        env |= {"DLOCK_NAME": name, "DLOCK_TOKEN": token}
        try:
            command_pid = launch(argv, env, mask, self._terminal)
        except OSError as error:
            say(f"{argv[0]!r}: {error.strerror}")
            self._channel.send(Message.ENDED, EXIT_CANNOT_RUN)
            return
        self._max_hold_at = now() + self._timing.max_hold
        self._channel.send(Message.STARTED, command_pid)
        tree = ProcessTree(command_pid, descendants)
        try:
            self._watch(tree, DeadMansSwitches(descendants), messages)
        except BaseException:
            tree.signal(signal.SIGKILL)
            raise
        self._channel.send(Message.ENDED, tree.status or 0)
        if not self._channel.open:
            self._terminal.take_back(command_pid)

    def _watch(
        self, tree: ProcessTree, switches: DeadMansSwitches, messages: list[tuple[Message, str]]
    ) -> None:
        while True:
            self._signals.pending.clear()  # only SIGCHLD, which has served to end the wait
            if stop := tree.reap():
                self._channel.send(Message.STOPPED, stop)
            if tree.is_gone():
                return
            switches.refresh()
            for message, value in messages + self._channel.receive():
                self._handle(tree, message, value)
            messages = []
            if not self._channel.open:  # the supervisor has died
                self._kill_at = 0
            self._signals.wait(self._send_due_signals(tree))

    def _handle(self, tree: ProcessTree, message: Message, value: str) -> None:
        if message is Message.DEADLINE:
            self._deadline = float(value)
        elif message is Message.SIGNAL and self._kill_at > now():
            signal_group(tree.command_pid, int(value))
        elif message is Message.LOCK_LOST and self._kill_at == math.inf:
            self._end_command(tree, resume=False)

    def _send_due_signals(self, tree: ProcessTree) -> float:
        """Send TERM or KILL if its time has come. Returns the seconds until the next check."""
        if tree.status is not None and self._end_leftovers_at == math.inf:
            self._end_leftovers_at = now() + max(self._timing.grace, _MIN_LEFTOVER_TIME)
        term_at = self._deadline - self._timing.term_lead
        if self._kill_at == math.inf:
            if now() >= term_at:
                self._end_command(tree, resume=True)
            elif now() >= min(self._max_hold_at, self._end_leftovers_at):
                exited = tree.status is not None
                self._channel.send(
                    Message.ENDING_LEFTOVERS if exited else Message.ENDING_AT_MAX_HOLD
                )
                self._terminate(tree, resume=True)
        if now() >= self._kill_at:
            tree.signal(signal.SIGKILL)
            return POLL_INTERVAL
        due = min(term_at, self._max_hold_at) if self._kill_at == math.inf else self._kill_at
        return min(due - now(), _MAX_WAIT if tree.status is None else POLL_INTERVAL)

    def _end_command(self, tree: ProcessTree, resume: bool) -> None:
        self._channel.send(Message.ENDING_COMMAND)
        self._terminate(tree, resume)

    def _terminate(self, tree: ProcessTree, resume: bool) -> None:
        """Send TERM, and schedule KILL.

        A suspended command has to be resumed to handle TERM. That is safe only while the lock is
        held, so without `resume` a suspended command gets KILL instead.
        """
        self._kill_at = min(now() + self._timing.grace, self._deadline - self._timing.kill_lead)
        if tree.stopped and not resume:
            self._kill_at = 0
        elif resume and self._kill_at > now():
            tree.signal(signal.SIGTERM, signal.SIGCONT)
        else:
            tree.signal(signal.SIGTERM)
