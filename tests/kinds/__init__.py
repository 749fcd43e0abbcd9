"""The synchronizers other than the mutex."""
