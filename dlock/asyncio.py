"""dlock for asyncio. Errors, `Grant`, `Info` and `Interrupt` are those of `dlock`."""

from dlock._api.tasks.client import Client
from dlock._api.tasks.condition import Condition
from dlock._api.tasks.election import Election
from dlock._api.tasks.gates import Barrier, Latch
from dlock._api.tasks.holding import Hold
from dlock._api.tasks.locks import Lock, MultiLock, ReadLock, RWLock, Semaphore

__all__ = [
    "Barrier",
    "Client",
    "Condition",
    "Election",
    "Hold",
    "Latch",
    "Lock",
    "MultiLock",
    "RWLock",
    "ReadLock",
    "Semaphore",
]
