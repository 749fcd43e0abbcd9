"""Refuses to guard a function whose work would be done after the lock has been released."""

from __future__ import annotations

import asyncio
import contextlib
import inspect
from typing import Any

from dlock._runtime.base import T

_REMEDY = (
    "would run after the lock had been released; take the lock inside it, or for an async "
    "function use dlock.asyncio.Client, with any decorator of its directly on the `async def`"
)


def check_function(function: object) -> None:
    if not callable(function):  # a property or a classmethod
        kind = type(function).__name__
        raise TypeError(f"a {kind} cannot hold a lock; put the lock's decorator below that one")
    lazy = inspect.iscoroutinefunction, inspect.isgeneratorfunction, inspect.isasyncgenfunction
    if any(test(function) for test in lazy):
        raise TypeError(f"{function!r} {_REMEDY}")


def check_async_function(function: object) -> None:
    if not inspect.iscoroutinefunction(function):
        raise TypeError(f"{function!r} is not an async function")


def check_result(function: object, result: T) -> T:
    """A wrapper can hide what kind of function it has, until it is called."""
    work: Any = result
    if isinstance(work, contextlib._GeneratorContextManagerBase):
        work = work.gen
    if inspect.isgenerator(work):
        # A generator expression is a value that the function has chosen to return.
        unstarted = inspect.getgeneratorstate(work) == inspect.GEN_CREATED
        if not unstarted or work.gi_code.co_name == "<genexpr>":
            return result
    elif not (inspect.isasyncgen(work) or inspect.isawaitable(work)) or asyncio.isfuture(work):
        return result
    if inspect.iscoroutine(work):
        work.close()
    raise TypeError(f"{function!r} returned a {type(result).__name__}, which {_REMEDY}")
