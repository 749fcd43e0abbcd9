"""An outage at the end of a block does not turn work that has succeeded into an error."""

import pytest

import dlock
from support.kinds import HELD, census, handle
from support.waiting import BRIEF, SLACK, eventually, takes

BLOCKS = {kind: lambda client, kind=kind: handle(client, kind, "name") for kind in HELD}
BLOCKS["condition"] = lambda client: client.lock("name").condition()
BLOCKS["election"] = lambda client: client.election("name").lead()

every_outage = pytest.mark.parametrize("outage", ["refuse", "blackhole"])


@every_outage
@pytest.mark.parametrize("make", BLOCKS.values(), ids=BLOCKS)
def test_the_block_ends_normally_and_the_lock_is_freed_later(
    connect, client, proxy, caplog, make, outage
):
    block = make(connect(proxy.url))
    grant = block.__enter__()
    getattr(proxy, outage)()
    with takes(at_most=1 + SLACK):
        block.__exit__(None, None, None)
    assert not grant.valid
    assert "the work is done" in caplog.text
    proxy.heal()
    eventually(client.infos, [])  # long before the lease ends


@every_outage
def test_an_inner_block_ends_normally_and_the_outer_hold_stays(connect, client, proxy, outage):
    lock = connect(proxy.url).lock("name")
    with lock as grant:
        with takes(at_most=1 + SLACK), lock:
            getattr(proxy, outage)()
        proxy.heal()
        assert (grant.valid, lock.hold_count) == (True, 1)
    eventually(lambda: census(client, "name"), (0, 0))


@pytest.mark.threads
def test_a_synchronized_function_returns_its_result(connect, start_server):
    server = start_server()

    @connect(server.url).synchronized("name")
    def pay():
        server.kill()
        return "paid"

    with takes(at_most=1 + SLACK):
        assert pay() == "paid"


async def test_an_async_synchronized_function_returns_its_result(stage, start_server):
    server = start_server()

    @stage.connect(server.url, flavor="asyncio").raw.synchronized("name")
    async def pay():
        server.kill()
        return "paid"

    assert await pay() == "paid"


def test_a_grant_that_was_lost_is_still_raised(connect, proxy):
    lock = connect(proxy.url).lock("name", lease=BRIEF)
    grant = lock.__enter__()
    proxy.refuse()
    eventually(grant.lost.is_set)
    with pytest.raises(dlock.LockLostError):
        lock.__exit__(None, None, None)


def test_a_bare_release_and_a_jobs_block_still_raise(connect, proxy):
    client = connect(proxy.url)
    lock, jobs = client.lock("name"), client.jobs("jobs", 1)
    jobs.submit("work")
    lock.acquire()
    (take := jobs.take()).__enter__()
    for end in lock.release, lambda: take.__exit__(None, None, None):
        proxy.reject("NOPERM not now", lambda command: b'"count":0' in b"".join(command[3:]))
        with pytest.raises(dlock.UnavailableError):
            end()
        proxy.heal()
        eventually(lambda: not lock.locked())


def test_redis_may_come_back_without_the_lock(connect, client, proxy, caplog, spawn):
    block = connect(proxy.url).lock("name").hold()
    block.__enter__()
    proxy.reject(
        "LOADING Redis is loading the dataset in memory", lambda _: client.break_lock("name")
    )
    block.__exit__(None, None, None)
    assert "came back without that lock" in caplog.text
