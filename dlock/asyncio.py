"""dlock for asyncio. Errors, `Info` and `Interrupt` are those of `dlock`."""

from dlock._api.tasks.client import Client
from dlock._api.tasks.election import Election
from dlock._api.tasks.grants import Grant, MultiGrant, Transaction
from dlock._api.tasks.leading import Campaign
from dlock._api.tasks.locks import Condition, Hold, Lock, MultiLock, ReadLock, RWLock, Semaphore
from dlock._api.tasks.scheduled import Gate, Job, Jobs, Take
from dlock._api.tasks.synchronizers import Barrier, Latch

__all__ = [
    "Barrier",
    "Campaign",
    "Client",
    "Condition",
    "Election",
    "Gate",
    "Grant",
    "Hold",
    "Job",
    "Jobs",
    "Latch",
    "Lock",
    "MultiGrant",
    "MultiLock",
    "RWLock",
    "ReadLock",
    "Semaphore",
    "Take",
    "Transaction",
]
