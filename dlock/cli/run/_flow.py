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
from dlock.cli._output import redact
from dlock.cli.run._report import AnyLock, Report, WaitStatus
from dlock.cli.run._signals import TERMINATING, SignalQueue, TimeLimitReached, time_limit
from dlock.cli.run._supervisor import Supervisor
from dlock.cli.run._terminal import Terminal, say
from dlock.cli.run._timing import Timing, now
from dlock.cli.run._watchdog import start_watchdog

EXIT_LOST = 75  # EX_TEMPFAIL in sysexits.h

_RELEASE_TIME = 1.0  # seconds that Redis gets to answer a release, as at the end of a `with` block


class Request(NamedTuple):
    lock: AnyLock
    acquire_options: Mapping[str, Any]
    argv: Sequence[str]
    timing: Timing
    timeout: float | None
    busy_status: int
    hold_at_least: float
    verbose: bool


class Outcome(NamedTuple):
    status: int
    sigint_to: int | None = None  # die of SIGINT instead: our pid, or 0 for our whole process group
    # Exit without closing the client, which would wait for Redis to answer the release again.
    release_failed: bool = False

    def exit(self) -> NoReturn:
        if self.sigint_to is not None:
            signal.signal(signal.SIGINT, signal.SIG_DFL)
            os.kill(self.sigint_to, signal.SIGINT)
        if self.release_failed:
            os._exit(self.status)  # `sys.exit` would close the client, in an exit hook
        sys.exit(self.status)


class _Release(enum.Enum):
    DONE = enum.auto()
    NOT_NEEDED = enum.auto()
    FAILED = enum.auto()
    LOST = enum.auto()


def _ended_by_signal(number: int, terminal: Terminal, whole_job: bool = False) -> Outcome:
    # After Ctrl-C a shell leaves its loop or script only if its child died of the signal.
    if number == signal.SIGINT and terminal.in_foreground and os.getsid(0) != os.getpid():
        return Outcome(128 + number, 0 if whole_job else os.getpid())
    return Outcome(128 + number)


def run(request: Request) -> Outcome:
    gc.freeze()  # exits faster, since the final collection skips all that has been imported
    lock, terminal = request.lock, Terminal()
    with start_watchdog(lock.name, request.argv, request.timing, terminal) as watchdog:
        signals = SignalQueue(watchdog.channel.fileno())
        signals.catch(TERMINATING)
        report = Report(lock, request.verbose)
        try:
            grant = _acquire(request, signals, terminal)
        except dlock.LockLostError as error:
            say(f"{error}; the command was not started")
            report.lost()
            return Outcome(EXIT_LOST)
        if signals.pending:
            report.interrupted(signals.pending[0])
            return _ended_by_signal(signals.pending[0], terminal)  # closing the client releases
        if not grant:
            report.gave_up()
            return Outcome(request.busy_status)

        start = now()
        report.acquired(grant.token)
        supervisor = Supervisor(lock, grant, request.timing, watchdog, signals, terminal)
        status = supervisor.run()
        end = now()
        if supervisor.cut_short:
            report.lost()
            return Outcome(EXIT_LOST)
        cooldown = start + request.hold_at_least - end
        # If the lease is over, there is nothing to release. The run has still succeeded, since
        # the watchdog would have reported a command that was running near the end of the lease.
        lease_left = supervisor.deadline - end
        release = _Release.NOT_NEEDED
        if lease_left > 0:
            release = _release(lock, cooldown, lease_left, signals)
        # Reported after the release, because a write to a full stderr blocks.
        report.ran(status, end - start)
        if release is _Release.LOST:
            report.lost()
            return Outcome(EXIT_LOST)
        if release is _Release.DONE and cooldown > 0:
            report.cooling_down(cooldown)
    if supervisor.overran:
        outcome = Outcome(EXIT_LOST)
    elif status < 0:
        outcome = _ended_by_signal(-status, terminal, whole_job=supervisor.died_of_ctrl_c)
    else:
        outcome = Outcome(status)
    return outcome._replace(release_failed=release is _Release.FAILED)


def _acquire(request: Request, signals: SignalQueue, terminal: Terminal) -> dlock.Grant | None:
    """None if the lock stayed busy, or a signal came."""
    lock = request.lock
    try:
        with contextlib.closing(WaitStatus(lock, terminal, request.verbose)) as status_line:
            if not lock.acquire(
                timeout=request.timeout,
                interrupt=signals.interrupt,
                on_queued=status_line.show,
                # To give up with status 0 says that another run is doing the work. Just after
                # Redis has started, every run would say so, and the command would run nowhere.
                wait_out_restart=request.busy_status == 0,
                **request.acquire_options,
            ):
                return None
        # A waiter that is handed the lock gets only what was left of its lease in the queue.
        # Renew a lease that is due for it, or the watchdog might end the command at once.
        if not (grant := lock.grant) or grant.remaining < request.timing.lease * 0.65:
            lock.extend()
            if not grant:
                raise dlock.LockLostError("the lock is no longer held", lock.name)
    except dlock.DlockError:
        if signals.pending:
            return None
        raise
    return grant


def _release(lock: AnyLock, cooldown: float, lease_left: float, signals: SignalQueue) -> _Release:
    """Release the lock, after `cooldown` seconds if that much is left of --hold-at-least."""
    # The lease can stand in for a release, but not for a cooldown that outlasts the lease. Redis
    # has to hear of such a cooldown, or another run could repeat the command too soon.
    patience = max(lease_left, _RELEASE_TIME) if cooldown > lease_left else _RELEASE_TIME
    try:
        # A late signal that was meant for the command must not interrupt the release. But Redis
        # may be down, so after half a second a signal does interrupt it.
        signals.raise_from = now() + 0.5
        with time_limit(patience):
            if cooldown > 0:
                lock.release_after(cooldown)
            else:
                lock.release()
    except (dlock.LockLostError, dlock.NotOwnerError) as error:
        say(f"{error}; the command may have run without it")
        return _Release.LOST
    except dlock.DlockError as error:
        say(f"{redact(str(error))}; the lock is left to its lease")
    except TimeLimitReached:
        say(f"{lock.name!r}: Redis did not answer the release; the lock is left to its lease")
    except KeyboardInterrupt:
        say(f"{lock.name!r}: interrupted; the lock is left to its lease")
    else:
        return _Release.DONE
    finally:
        signals.raise_from = math.inf
    return _Release.FAILED
