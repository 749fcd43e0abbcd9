"""Callers who wait for a connection, or for the first one, when others are cut short."""

import asyncio
import itertools
import threading
import time

from dlock._drivers.tasks import Tasks
from dlock._drivers.threads import run
from dlock._net.line import TICK, Line, Turn
from support.interrupts import keyboard_interrupt
from support.waiting import LONG, eventually


async def test_the_clock_runs_though_every_lookout_is_cancelled():
    runtime = Tasks(asyncio.get_running_loop())
    line = Line(runtime, threading.RLock())
    for _ in range(10):
        turn = Turn(runtime.parker(), line.time, 1)
        lookout = asyncio.create_task(line.park(turn))
        await asyncio.sleep(0)
        time.sleep(TICK / 2)  # noqa: ASYNC251 (its timer must not get a turn)
        lookout.cancel()
        await asyncio.gather(lookout, return_exceptions=True)
        line.leave(turn)
    assert line.time >= 4 * TICK


async def test_a_cancelled_first_caller_fails_no_other(aclient):
    first, second = (asyncio.create_task(aclient.infos()) for _ in range(2))
    await asyncio.sleep(0)
    first.cancel()
    assert await second == []


def test_ctrl_c_while_a_connection_is_passed_on_strands_no_caller(stage, spawn):
    for nth in itertools.count():
        client = stage.connect(flavor="threads")
        client.lock("name").locked()
        atlas = client._scope.session.link.atlas
        pool = atlas.pool(atlas.topology.locate(b""))
        seats = [pool._free.pop() for _ in range(len(pool._free))]
        # Not all of them can be the lookout, whose timer would wake it anyway.
        waiters = [spawn(lambda pool=pool: run(pool.ask(LONG, "PING"))) for _ in range(3)]
        eventually(lambda pool=pool: len(pool._line.turns), 3)
        pool._free += seats
        with keyboard_interrupt(nth, 1) as fired:
            pool._serve()
        pool._serve()
        assert [waiter.result() for waiter in waiters] == [b"PONG"] * 3
        if not fired:
            break
    assert nth > 1
