"""For `async def` tests."""

import asyncio
import inspect
import itertools

from .waiting import PATIENCE

CROWD = 300  # More waiters than one script call will work through.


async def until(probe, expected=True):
    """`eventually`, for a probe that may have to be awaited."""
    __tracebackhide__ = True
    deadline = asyncio.get_running_loop().time() + PATIENCE
    for n in itertools.count():
        value = probe()
        if (value := await value if inspect.isawaitable(value) else value) == expected:
            return
        assert asyncio.get_running_loop().time() < deadline, f"still {value!r}, not {expected!r}"
        await asyncio.sleep(min(n / 1000, 0.05))


class Saboteur:
    """Awaits a coroutine, and cancels its task around the nth time that it is suspended.

    Counting suspensions reaches every await whatever the speed of the server, and the lag then
    moves the cancellation through the turns of the loop that follow each one.
    """

    def __init__(self, coroutine, nth, lag, times):
        self.coroutine, self.nth, self.lag, self.times = coroutine, nth, lag, times
        self.reached = self.cancelled = self.over = False

    def __await__(self):
        task, error = asyncio.current_task(), None
        try:
            for n in itertools.count():
                try:
                    awaited = self.coroutine.throw(error) if error else self.coroutine.send(None)
                except StopIteration:
                    return
                if n == self.nth:
                    self.reached = True
                    self.cancel(task, self.lag)
                try:
                    error = yield awaited
                except asyncio.CancelledError as cancellation:
                    error = cancellation
                    self.times -= 1
                    if self.times > 0:
                        self.cancel(task, 0)
        finally:
            self.over = True

    def cancel(self, task, lag):
        if lag >= 0:
            task.get_loop().call_soon(self.cancel, task, lag - 1)
        elif not self.over:
            self.cancelled = task.cancel()


async def every_turn(attempt):
    """Run `attempt(name, nth, lag)` for each suspension, until it reports that none was left."""
    for nth in itertools.count():
        if not any([await attempt(f"{nth}-{lag}", nth, lag) for lag in (0, 1, 2, 3, 5, 8)]):
            assert nth >= 1
            return


async def survive(victim):
    """Await a `Saboteur`, and say whether it was cancelled."""
    try:
        await victim
    except asyncio.CancelledError:
        if not victim.cancelled:
            raise
        while asyncio.current_task().uncancel():
            pass
        return True
    assert not victim.cancelled, "the cancellation was swallowed"
    return False
