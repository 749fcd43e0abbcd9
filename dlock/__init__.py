"""The locks of java.util.concurrent for processes on many machines, over Redis."""

from dlock import asyncio as asyncio
from dlock._api.threads.client import Client
from dlock._api.threads.election import Election
from dlock._api.threads.leading import Campaign
from dlock._api.threads.locks import Condition, Hold, Lock, MultiLock, ReadLock, RWLock, Semaphore
from dlock._api.threads.scheduled import Gate, Job, Jobs, Take
from dlock._api.threads.synchronizers import Barrier, Latch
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
from dlock._info import Info, KeyStats, Leader, Party, ServerInfo, Stats
from dlock._primitives.multilock import MultiGrant
from dlock._session.grant import Grant
from dlock._session.transaction import Transaction
from dlock._session.wait import Interrupt
from dlock._telemetry import instrument, uninstrument

__all__ = [
    "AcquireTimeout",
    "Barrier",
    "BrokenBarrierError",
    "Campaign",
    "Client",
    "ClientClosed",
    "Condition",
    "ConflictError",
    "DeadlockError",
    "DlockError",
    "Election",
    "Gate",
    "Grant",
    "Hold",
    "Info",
    "Interrupt",
    "Interrupted",
    "Job",
    "Jobs",
    "KeyStats",
    "Latch",
    "Leader",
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
    "ServerInfo",
    "Stats",
    "Take",
    "Transaction",
    "UnavailableError",
    "instrument",
    "uninstrument",
]
