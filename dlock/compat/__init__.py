"""redis-py's `Lock`, with arrival order and prompt wake-ups. `dlock.compat.asyncio` has its twin.

The lock is still redis-py's own key, so it also excludes clients that use plain redis-py. dlock
only orders and wakes the waiters, with two synchronizers whose stored names are:

    redis-py:line:KEY  The queue: a fair lock, which the first waiter holds until it has the key.
    redis-py:bell:KEY  A latch that the first waiter waits on, and that a release of the key opens.

A holder has nothing but the key, so neither name exists unless somebody has had to wait.
"""

from dlock.compat._threads import Lock, Redis

__all__ = ["Lock", "Redis"]
