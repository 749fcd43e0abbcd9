"""What users call. It checks arguments, and passes each call on to the folders below.

The public classes are written once, for asyncio, in tasks/. `make generate` makes those in threads/
from them. Three files are written by hand in each folder, since there the two really differ:
base.py runs the core's coroutines, grants.py has events and transactions, and leading.py runs a
leader's function.
"""
