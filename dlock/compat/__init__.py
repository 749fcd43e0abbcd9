"""redis-py's `Lock`, with arrival order and prompt wake-ups. `dlock.compat.asyncio` has its twin.

Exclusion rests on redis-py's own key, so it holds against unchanged clients. dlock adds two names:

    line  a fair lock, held by the first waiter until it has the key
    bell  a latch, which that waiter waits on and a release opens

A holder has nothing but the key, so neither name exists unless somebody has had to wait.
"""

from dlock.compat._threads import Lock, Redis

__all__ = ["Lock", "Redis"]
