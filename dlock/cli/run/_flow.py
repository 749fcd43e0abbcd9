"""One run from start to end: acquire, supervise, release, and the exit status."""

import contextlib
import gc
import math
import os
import signal
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, NoReturn

import dlock
from dlock.cli._errors import redact
from dlock.cli.run._obstacles import AnyLock, last_look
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


class Outcome(NamedTuple):
    status: int
    interrupt: int | None = None  # whom to send SIGINT, as kill(2) takes it

    def exit(self) -> NoReturn:
        if self.interrupt is not None:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            os.kill(self.interrupt, signal.SIGINT)
        sys.exit(self.status)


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
        try:
            grant = _acquire(request, inbox, terminal)
        except dlock.LockLostError as error:
            say(f"{error}; the command was not started")
            return Outcome(EXIT_LOST)
        if inbox.signals:
            return _by_signal(inbox.signals[0], terminal)  # closing the client releases
        if not grant:
            if os.isatty(2):  # elsewhere it is as silent as flock, or cron would send mail
                say(f"{lock.name!r} is busy{last_look(lock)}")
            return Outcome(request.busy)

        keep_until = now() + request.hold_at_least
        supervisor = Supervisor(lock, grant, request.timing, guard, inbox, terminal)
        status = supervisor.run()
        if supervisor.evicted:
            return Outcome(EXIT_LOST)
        # Once the lease is over there is nothing to release, and the warden has vouched that
        # the command ended before it.
        if now() < supervisor.deadline and not _release(lock, keep_until, inbox):
            return Outcome(EXIT_LOST)
    return Outcome(status) if status >= 0 else _by_signal(-status, terminal, supervisor.took_ctrl_c)


def _acquire(request: Request, inbox: Inbox, terminal: Terminal) -> dlock.Grant | None:
    """None if the lock stayed busy, or a signal came."""
    lock = request.lock
    try:
        with contextlib.closing(WaitLine(lock, terminal)) as line:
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


def _release(lock: AnyLock, keep_until: float, inbox: Inbox) -> bool:
    """False if the lock turns out to have been lost."""
    try:
        # A signal that was meant for the command must not cut this short, but Redis may be down.
        inbox.raise_from = now() + 0.5
        if (rest := keep_until - now()) > 0:
            lock.release_after(rest)
        else:
            lock.release()
    except (dlock.LockLostError, dlock.NotOwnerError) as error:
        say(f"{error}; the command may have run without it")
        return False
    except dlock.DlockError as error:
        say(f"{redact(str(error))}; the lock is left to its lease")
    except KeyboardInterrupt:
        say(f"{lock.name!r}: interrupted; the lock is left to its lease")
    finally:
        inbox.raise_from = math.inf
    return True
