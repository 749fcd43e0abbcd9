"""dlock for asyncio. Errors, `Info` and `Interrupt` are those of `dlock`."""

from dlock._api.tasks.barrier import Barrier
from dlock._api.tasks.campaign import Campaign
from dlock._api.tasks.client import Client
from dlock._api.tasks.condition import Condition
from dlock._api.tasks.election import Election
from dlock._api.tasks.grants import Grant, MultiGrant, Transaction
from dlock._api.tasks.holding import Hold
from dlock._api.tasks.latch import Latch
from dlock._api.tasks.locks import Lock, MultiLock, ReadLock, RWLock, Semaphore
from dlock._api.tasks.scheduled import Gate, Job, Jobs, Take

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
