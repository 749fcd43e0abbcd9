"""Every error that dlock raises about a lock."""

import asyncio
import threading


class DlockError(Exception):
    """The base of dlock's errors. `name` is the lock concerned, if there is one."""

    def __init__(self, message: str, name: str | None = None) -> None:
        super().__init__(message if name is None else f"{name!r}: {message}")
        self.name = name


class NotOwnerError(DlockError, RuntimeError):
    """The caller does not hold the lock."""


class LockLostError(DlockError):
    """The lock was held, and then its lease ran out or it was broken."""


class AcquireTimeout(DlockError, TimeoutError):
    """The lock stayed busy for the whole timeout."""


class Interrupted(DlockError):
    """An `Interrupt` ended the wait."""


class QueueFull(DlockError):
    """The queue has no room for another waiter."""


class DeadlockError(DlockError, RuntimeError):
    """The caller would have waited for itself."""


class ConflictError(DlockError):
    """The name is in use as another kind, in a newer format, or by foreign data."""


class UnavailableError(DlockError):
    """Redis is unreachable or refuses. The cause is chained."""


class ClientClosed(DlockError, RuntimeError):
    """The client was closed before or during the call."""


class BrokenBarrierError(DlockError, threading.BrokenBarrierError, asyncio.BrokenBarrierError):
    """The barrier was aborted or reset, or a party timed out, died or failed in its action."""


class TooManyReleases(NotOwnerError, ValueError):
    """Also a ValueError, which is what `BoundedSemaphore` raises."""


class NoThread(DlockError, RuntimeError):
    """Python would not start a thread: there are too many, or the interpreter is ending."""
