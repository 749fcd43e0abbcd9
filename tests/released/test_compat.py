"""Old and new locks of `dlock.compat` on one key. Neither polls, so a waiter has to be woken."""

import pytest

from compat.conftest import (  # noqa: F401  (fixtures)
    _long_leases,
    _no_silent_fallback,
    adopt,
    compat,
    fallbacks,
    line_up,
    name,
    no_recheck,
    open_redis,
    r,
    waiting,
)
from released import remote
from support.waiting import BRIEF, LONG

# ruff: noqa: F811  (the imported fixtures are also arguments)
pytestmark = [pytest.mark.since("f843618"), pytest.mark.usefixtures("no_recheck")]


@pytest.fixture
def makers(ordered, in_release, r, server, name):
    """For each version, a function that makes a lock object."""

    def maker(client):
        return lambda **options: client.lock(name, sleep=LONG, thread_local=False, **options)

    old = in_release(remote.connect_compat, server.url, LONG)
    yield ordered(maker(old), maker(r))
    old.close()


def test_a_holder_keeps_the_other_out(makers):
    holder, wanted = (make() for make in makers)
    with holder:
        assert not wanted.acquire(blocking=False)
        assert not wanted.acquire(blocking_timeout=0.01)
        assert (wanted.locked(), wanted.owned(), holder.owned()) == (True, False, True)
    assert wanted.acquire(blocking=False)


def test_waiters_are_woken_in_arrival_order(makers, line_up):
    served = []

    def work(place, lock):
        with lock:
            served.append(place)

    with makers[0]():
        versions = enumerate([1, 0, 0, 1, 1, 0])
        waiters = [line_up(work, place, makers[version]()) for place, version in versions]
    for waiter in waiters:
        waiter.result()
    assert served == list(range(6))


def test_a_newcomer_does_not_take_a_free_key_from_the_others_waiter(makers, line_up, server, name):
    one, other = makers
    one().acquire()
    waiter = line_up(one().acquire)
    token = server.redis.getdel(name)
    assert not other().acquire(blocking=False)
    server.redis.set(name, token)
    other().do_release(token)
    assert waiter.result()


def test_the_others_timeout_passes_the_key_on(makers, spawn):
    one, other = makers
    assert one(timeout=BRIEF).acquire()
    assert spawn(other().acquire).result()
