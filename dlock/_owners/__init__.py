"""Who is calling, and which grant they mean.

The folders below this one are explicit: they acquire a grant for a given holder, and release a
given grant. Users instead write `with lock` or a bare `lock.release()`, and expect a lock that they
hold already to let them in again. This folder turns such calls into explicit ones.

    flows.py      tells apart the flows of control that share one thread
    ownership.py  records who took each grant, and finds a caller's grants again
    owned.py      finds the caller's holds on one name, to count, extend or release them
    kinds.py      what differs between permits, reentrant locks, conditions and jobs
    multilock.py  does the same for several names
    blocks.py     pairs the end of a `with` block with its start
    deadlock.py   refuses a wait that would stop the holder's own thread

It sends no request of its own. It reads no bytecode, frame variables or tracebacks, which change
with each version of Python. docs/concepts/owners.md has the rules as users see them.
"""
