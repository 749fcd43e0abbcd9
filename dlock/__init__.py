"""The locks of java.util.concurrent for processes on many machines, over Redis."""

from dlock import asyncio as asyncio
from dlock._api.threads.client import Client
from dlock._api.threads.condition import Condition
from dlock._api.threads.gates import Barrier, Latch
from dlock._api.threads.holding import Hold
from dlock._api.threads.locks import Lock, MultiLock, ReadLock, RWLock, Semaphore
from dlock._core.entry import Grant
from dlock._core.multilock import MultiGrant
from dlock._core.wait import Interrupt
from dlock._errors import (
    AcquireTimeout,
    BrokenBarrierError,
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
    "Barrier",
    "BrokenBarrierError",
    "Client",
    "ClientClosed",
    "Condition",
    "ConflictError",
    "DeadlockError",
    "DlockError",
    "Grant",
    "Hold",
    "Info",
    "Interrupt",
    "Interrupted",
    "Latch",
    "Lock",
    "LockLostError",
    "MultiGrant",
    "MultiLock",
    "NotOwnerError",
    "Party",
    "QueueFull",
    "RWLock",
    "ReadLock",
    "Semaphore",
    "UnavailableError",
]
