"""The locks of java.util.concurrent for processes on many machines, over Redis."""

from dlock import asyncio as asyncio
from dlock._api.threads import Client, Hold, Lock
from dlock._core.entry import Grant
from dlock._core.wait import Interrupt
from dlock._errors import (
    AcquireTimeout,
    ClientClosed,
    ConflictError,
    DeadlockError,
    DlockError,
    Interrupted,
    LockLostError,
    NotOwnerError,
    QueueFull,
    UnavailableError,
)
from dlock._info import Info, Party

__all__ = [
    "AcquireTimeout",
    "Client",
    "ClientClosed",
    "ConflictError",
    "DeadlockError",
    "DlockError",
    "Grant",
    "Hold",
    "Info",
    "Interrupt",
    "Interrupted",
    "Lock",
    "LockLostError",
    "NotOwnerError",
    "Party",
    "QueueFull",
    "UnavailableError",
]
