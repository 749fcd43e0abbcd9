"""Lets one coroutine serve threads and asyncio. With blocking clients it never suspends."""

import inspect
from collections.abc import Coroutine
from typing import Any, TypeVar, cast

T = TypeVar("T")


async def result(value: Any) -> Any:
    """What a call returned, on a client of either kind."""
    return await value if inspect.isawaitable(value) else value


def run(steps: Coroutine[Any, Any, T]) -> T:
    """Runs a coroutine whose calls all block."""
    try:
        steps.send(None)
    except StopIteration as end:
        return cast(T, end.value)
    steps.close()
    raise TypeError("the client returned an awaitable; use dlock.compat.asyncio with it")
