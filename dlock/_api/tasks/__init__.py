"""The public classes for asyncio.

Methods that depend on who calls are plain functions that return a coroutine. The owner is thus
the task that made the call, even if `wait_for` or `gather` runs the coroutine in another.
"""
