"""One run from start to end: acquire, supervise, release, and the exit status."""

import contextlib
import enum
import gc
import math
import os
import signal
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import dlock
from dlock.cli._errors import redact
from dlock.cli.run._obstacles import AnyLock
from dlock.cli.run._report import Report
from dlock.cli.run._signals import FATAL, Inbox
from dlock.cli.run._supervisor import Supervisor
from dlock.cli.run._terminal import Terminal, say
from dlock.cli.run._timing import Timing, now
from dlock.cli.run._waiting import WaitLine
from dlock.cli.run._warden import warden

EXIT_LOST = 75  # EX_TEMPFAIL in sysexits.h


class Request(NamedTuple):
    lock: AnyLock
    terms: Mapping[str, Any]
    argv: Sequence[str]
    timing: Timing
    timeout: float | None
    busy: int
    hold_at_least: float
    verbose: bool


class Outcome(NamedTuple):
    status: int
    interrupt: int | None = None  # whom to send SIGINT, as kill(2) takes it

    def exit(self) -> NoReturn:
        if self.interrupt is not None:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            os.kill(self.interrupt, signal.SIGINT)
        sys.exit(self.status)


class _Release(enum.Enum):
    DONE = enum.auto()
    LEFT = enum.auto()  # to the lease
    LOST = enum.auto()


def _by_signal(number: int, terminal: Terminal, whole_job: bool = False) -> Outcome:
    # After Ctrl-C a shell leaves its loop or script only if its child died of the signal.
    if number == signal.SIGINT and terminal.ours and os.getsid(0) != os.getpid():
        return Outcome(128 + number, 0 if whole_job else os.getpid())
    return Outcome(128 + number)


def run(request: Request) -> Outcome:
    gc.freeze()  # or Python goes through all that was imported once more, just to exit
    lock, terminal = request.lock, Terminal()
    with warden(lock.name, request.argv, request.timing, terminal) as guard:
        inbox = Inbox(guard.channel)
        inbox.catch(FATAL)
        report = Report(lock, request.verbose)
        try:
            grant = _acquire(request, inbox, terminal)
        except dlock.LockLostError as error:
            say(f"{error}; the command was not started")
            report.lost()
            return Outcome(EXIT_LOST)
        if inbox.signals:
            report.interrupted(inbox.signals[0])
            return _by_signal(inbox.signals[0], terminal)  # closing the client releases
        if not grant:
            report.gave_up()
            return Outcome(request.busy)

        start = now()
        report.acquired(grant.token)
        supervisor = Supervisor(lock, grant, request.timing, guard, inbox, terminal)
        status = supervisor.run()
        end = now()
        if supervisor.evicted:
            report.lost()
            return Outcome(EXIT_LOST)
        # Once the lease is over there is nothing to release, and the warden has vouched that
        # the command ended before it.
        rest = start + request.hold_at_least - end
        release = _release(lock, rest, inbox) if end < supervisor.deadline else _Release.LEFT
        # Only now, since a stderr that is full must not keep the lock.
        report.ran(status, end - start)
        if release is _Release.LOST:
            report.lost()
            return Outcome(EXIT_LOST)
        if release is _Release.DONE and rest > 0:
            report.cooling_down(rest)
    return Outcome(status) if status >= 0 else _by_signal(-status, terminal, supervisor.took_ctrl_c)


def _acquire(request: Request, inbox: Inbox, terminal: Terminal) -> dlock.Grant | None:
    """None if the lock stayed busy, or a signal came."""
    lock = request.lock
    try:
        with contextlib.closing(WaitLine(lock, terminal, request.verbose)) as line:
            if not lock.acquire(
                timeout=request.timeout,
                interrupt=inbox.interrupt,
                on_queued=line.show,
                **request.terms,
            ):
                return None
        # A hand-off brings only the rest of the waiter's lease.
        if not (grant := lock.grant) or grant.remaining < request.timing.lease * 0.65:
            lock.extend()
            if not grant:
                raise dlock.LockLostError("the lock is no longer held", lock.name)
    except dlock.DlockError:
        if inbox.signals:
            return None
        raise
    return grant


def _release(lock: AnyLock, rest: float, inbox: Inbox) -> _Release:
    """`rest` is what is left of --hold-at-least."""
    try:
        # A signal that was meant for the command must not cut this short, but Redis may be down.
        inbox.raise_from = now() + 0.5
        if rest > 0:
            lock.release_after(rest)
        else:
            lock.release()
    except (dlock.LockLostError, dlock.NotOwnerError) as error:
        say(f"{error}; the command may have run without it")
        return _Release.LOST
    except dlock.DlockError as error:
        say(f"{redact(str(error))}; the lock is left to its lease")
    except KeyboardInterrupt:
        say(f"{lock.name!r}: interrupted; the lock is left to its lease")
    else:
        return _Release.DONE
    finally:
        inbox.raise_from = math.inf
    return _Release.LEFT
