"""Locks in a user's tests, while freezegun or time-machine freezes and moves the clock."""

import asyncio
import contextlib
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta

import freezegun
import pytest
import time_machine

import dlock.asyncio
from dlock._runtime.base import clock
from support.waiting import BRIEF, LONG, PATIENCE, STEADY

HOUR = timedelta(hours=1)


@contextlib.contextmanager
def with_freezegun(shift, **options):
    # By default it spares calls that are near the bottom of a thread's stack, as ours are.
    freezer = freezegun.freeze_time(datetime.now(UTC) + shift, **({"real_asyncio": True} | options))
    freezer.ignore = ("_pytest",)
    with freezer as frozen:
        yield frozen.tick


@contextlib.contextmanager
def with_time_machine(shift):
    with time_machine.travel(datetime.now(UTC) + shift, tick=False) as traveller:
        yield traveller.shift


@pytest.fixture(params=[with_freezegun, with_time_machine], ids=["freezegun", "time-machine"])
def freeze(request):
    """`with freeze(shift) as move` stops the clock that far from now; `move(by)` moves it."""
    return request.param


@pytest.fixture(params=["memory", "server"])
def where(request, url, namespace):
    return url if request.param == "server" else f"memory://{namespace}"


@pytest.mark.parametrize("early", [True, False], ids=["made before", "made under it"])
def test_a_hold_is_unaffected_and_tokens_rise(connect, where, freeze, early):
    def make():
        return connect(where).lock("name"), connect(where).lock("name")

    def step():
        assert not other.acquire(blocking=False)
        assert lock.owned()
        assert 0 < lock.info().holders[0].expires_in <= LONG
        # A new name has no last token, so its first rests on the server's clock alone.
        with connect(where).lock(f"new-{len(tokens)}") as grant:
            tokens.append(grant.token)

    if early:
        lock, other = make()
        lock.acquire()
    tokens = []
    with freeze(HOUR) as move:
        if not early:
            lock, other = make()
            lock.acquire()
        for by in (0 * HOUR, 24 * HOUR, -72 * HOUR, 0 * HOUR):
            move(by)
            step()
    step()
    assert tokens == sorted(set(tokens))


def test_timeouts_end_and_only_renewed_leases_last(connect, where, freeze):
    one, other = connect(where), connect(where)
    with freeze(-HOUR) as move, one.lock("renewed", lease=STEADY) as renewed:
        start = clock()
        (left := one.lock("left", lease=BRIEF, renew=False)).acquire()
        move(-HOUR)
        assert other.lock("left").acquire(timeout=PATIENCE)
        assert clock() - start > BRIEF * 0.9
        assert not left.owned()
        assert not other.lock("renewed").acquire(timeout=STEADY)
        assert clock() - start > STEADY
        assert renewed.valid


def test_dlock_may_be_imported_under_a_frozen_clock():
    code = """if True:
        import freezegun
        with freezegun.freeze_time("2001-01-01") as frozen:
            import dlock
            lock, other = (dlock.Client("memory://").lock("name") for _ in range(2))
            lock.acquire()
            frozen.tick(3600)
            print(other.acquire(timeout=0.05))
        print(other.acquire(timeout=0.05), lock.owned())
    """
    output = subprocess.check_output([sys.executable, "-c", code], text=True, timeout=PATIENCE)
    assert output.split() == ["False", "False", "True"]


async def turn_until(probe, within):
    """Keeps a loop turning whose own timers are frozen."""
    until = clock() + within
    while not probe() and clock() < until:
        await asyncio.to_thread(time.sleep, 0.01)


def test_a_frozen_event_loop_never_has_two_holders(where, namespace):
    async def main():
        async with dlock.asyncio.Client(where, namespace=namespace) as client:
            lock = client.lock("name", lease=BRIEF, renew=False)
            await lock.acquire()
            grant, rival = lock.grant, threaded.lock("name")
            assert await asyncio.to_thread(rival.acquire, timeout=PATIENCE)
            assert not grant.valid

    threaded = dlock.Client(where, namespace=namespace)
    with threaded, with_freezegun(HOUR, real_asyncio=False):
        asyncio.run(main())


def test_a_timeout_ends_on_a_frozen_event_loop(stage, where, namespace):
    async def main():
        async with dlock.asyncio.Client(where, namespace=namespace) as client:
            waiter = asyncio.create_task(client.lock("name").acquire(timeout=0.05))
            await turn_until(waiter.done, STEADY)
            assert not waiter.cancel(), "it was still waiting"
            assert waiter.result() is False

    stage.connect(where, flavor="threads").lock("name").acquire()
    with with_freezegun(HOUR, real_asyncio=False):
        asyncio.run(main())
