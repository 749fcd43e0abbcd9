"""The locks of java.util.concurrent for processes on many machines, over Redis."""

from dlock import asyncio as asyncio
from dlock._api.threads.barrier import Barrier
from dlock._api.threads.campaign import Campaign
from dlock._api.threads.client import Client
from dlock._api.threads.condition import Condition
from dlock._api.threads.election import Election
from dlock._api.threads.holding import Hold
from dlock._api.threads.latch import Latch
from dlock._api.threads.locks import Lock, MultiLock, ReadLock, RWLock, Semaphore
from dlock._api.threads.scheduled import Gate, Job, Jobs, Take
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
