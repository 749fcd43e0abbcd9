"""dlock for asyncio. Errors, `Grant`, `Info` and `Interrupt` are those of `dlock`."""

from dlock._api.tasks import Client, Hold, Lock

__all__ = ["Client", "Hold", "Lock"]
