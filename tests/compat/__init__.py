"""`dlock.compat`, the replacement for the lock of redis-py."""
