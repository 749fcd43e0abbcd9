"""Cancellation at every turn of the loop, and KeyboardInterrupt at every call."""

import asyncio
import itertools

import pytest

from support.interrupts import keyboard_interrupt
from support.tasks import Saboteur
from support.waiting import PATIENCE, SLACK, STEADY, eventually


async def until_idle(lock):
    async with asyncio.timeout(PATIENCE):
        while (info := await lock.info()).holders or info.waiters:  # noqa: ASYNC110
            await asyncio.sleep(0.002)


@pytest.mark.parametrize("times", [1, 2], ids=["once", "twice"])
@pytest.mark.parametrize("state", ["free", "busy", "unconnected"])
async def test_cancellation_at_every_turn(stage, aclient, fair, state, times):
    other = stage.connect(flavor="asyncio").raw

    async def cycle(lock):
        async with lock, lock:
            pass

    async def obstruct(lock, holding, victim):
        async with lock:
            holding.set()
            while not victim.over and not await lock.queue_length():
                pass

    async def attempt(name, nth, lag):
        client = stage.connect(flavor="asyncio").raw if state == "unconnected" else aclient
        lock, holding = client.lock(name, fair=fair), asyncio.Event()
        victim = Saboteur(cycle(lock), nth, lag, times)

        async def survive():
            if state == "busy":
                await holding.wait()
            try:
                await victim
            except asyncio.CancelledError:
                asyncio.current_task().uncancel()
            else:
                assert not victim.cancelled, "the cancellation was swallowed"
            assert not lock.owned()
            # The task lives on and the lease is long, so only a real clean-up frees the lock.
            await until_idle(other.lock(name))

        async with asyncio.TaskGroup() as group:
            group.create_task(survive())
            if state == "busy":
                group.create_task(obstruct(other.lock(name), holding, victim))
        return victim.reached

    for nth in itertools.count():
        if not any([await attempt(f"{nth}-{lag}", nth, lag) for lag in (0, 1, 2, 3, 5, 8)]):
            break
    assert nth >= 2


async def test_a_waiter_cancelled_as_it_is_woken_passes_the_lock_on(aclient, rival, fair):
    lock = aclient.lock("name", fair=fair)

    async def visit():
        async with lock:
            await asyncio.sleep(0)

    for lag in range(12):
        with rival:
            waiters = []
            for length in (1, 2):
                waiters.append(asyncio.create_task(visit()))
                while await lock.queue_length() < length:
                    pass
        for _ in range(lag):
            await asyncio.sleep(0)
        waiters[0].cancel()
        await asyncio.wait_for(waiters[1], PATIENCE)
        await asyncio.wait(waiters)
        await until_idle(lock)


@pytest.mark.threads
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("times", [1, 2], ids=["once", "twice"])
@pytest.mark.parametrize("member", ["acquire", "wait", "release"])
def test_keyboard_interrupt_at_every_call(connect, member, times):
    client, other, places = connect(lease=STEADY), connect(), {}
    for nth in itertools.count():
        lock, theirs = client.lock(str(nth), fair=True), other.lock(str(nth))
        if member != "acquire":
            (theirs if member == "wait" else lock).acquire()
        with keyboard_interrupt(nth, times) as fired:
            lock.release() if member == "release" else lock.acquire(timeout=0.002)
        if member == "wait":
            theirs.release()
        if not fired:
            break
        places[theirs] = fired
        if member == "release" and lock.owned():
            lock.release()  # It had not begun, and the caller can see that.
        assert not lock.owned(), fired
    assert places

    def left_behind():
        return [at for lock, at in places.items() if lock.locked() or lock.queue_length()]

    # This thread lives on, so a hold that is still being renewed would stay.
    eventually(left_behind, [], within=STEADY + SLACK)
    with client.lock("afterwards", lease=PATIENCE) as grant:
        assert grant.valid


class Alarm(TimeoutError):
    pass


class Anything(RuntimeError, ValueError, IndexError, KeyError, TypeError):
    pass


def _use_lock(client, name):
    with client.lock(name).hold(0.002):
        pass


def _use_condition(client, name):
    with client.lock(name).condition() as _:
        client.lock(name).condition().wait(0)


USES = {
    "lock": _use_lock,
    "unconnected": _use_lock,
    "busy": lambda client, _: client.lock("busy").acquire(timeout=0.002),
    "condition": _use_condition,
    "latch": lambda client, name: client.latch(name, 1).wait(0.002),
    "info": lambda client, _: client.info("busy"),
}


@pytest.mark.threads
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
@pytest.mark.parametrize("error", [Alarm, Anything])
@pytest.mark.parametrize("use", USES)
def test_what_a_signal_handler_raises_is_not_taken_for_dlocks_own(connect, use, error):
    client, other = connect(lease=STEADY), connect()
    with other.lock("busy"):
        USES[use](client, "first")  # which builds the scripts, in thousands of calls
        for nth in itertools.count():
            client = connect(lease=STEADY) if use == "unconnected" else client
            with keyboard_interrupt(nth, 1, error=error) as fired:
                USES[use](client, str(nth))
            if use == "unconnected":
                client.close()
            if not fired:
                break
    assert nth > 20
    eventually(lambda: [info for info in other.infos() if info.holders or info.waiters], [])


@pytest.mark.threads
def test_an_alarm_ends_a_call_that_is_connecting(worker, proxy):
    user = worker(proxy.url)
    proxy.blackhole()
    with pytest.raises(TimeoutError, match="the user's"):
        user("""
            import signal
            def ring(*_):
                raise TimeoutError("the user's")
            signal.signal(signal.SIGALRM, ring)
            signal.setitimer(signal.ITIMER_REAL, 0.1)
            client.lock("name").acquire(timeout=30)
        """)
