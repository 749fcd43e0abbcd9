"""Several locks at once."""

import contextlib
import itertools
import sys
import threading
import time

import pytest

import dlock
from support.interrupts import keyboard_interrupt
from support.waiting import BRIEF, STEADY, eventually, takes


@pytest.fixture
def multi(client):
    return client.multilock(["c", "a", "b", "a"], fair=True)


@pytest.fixture
def other(stage):
    return stage.connect(flavor="threads")


def locked(client):
    return "".join(name for name in "abc" if client.lock(name).locked())


def test_it_holds_every_name_with_a_token_each(client, multi, other):
    assert (multi.names, multi.tokens, multi.grant) == (("a", "b", "c"), None, None)
    with multi as grant:
        assert isinstance(getattr(grant, "raw", grant), dlock.MultiGrant)
        held = {info.name: info.holders[0].token for info in multi.info()}
        assert grant.tokens == multi.tokens == held == {n: client.lock(n).token for n in "abc"}
        assert (grant.valid, grant.remaining > 0, multi.grant) == (True, True, grant)
        grant.check()
        assert locked(other) == "abc"
    assert (locked(other), multi.tokens, grant.valid, grant.remaining) == ("", None, False, 0)
    assert client.multilock(name for name in "ba").names == ("a", "b")


def test_it_is_reentrant_with_itself_and_with_plain_locks(client, multi, other):
    with client.lock("b") as plain:
        assert (multi.owned(), multi.locked()) == (False, True)
        with pytest.raises(dlock.NotOwnerError):
            multi.release()
        with multi as outer:
            with multi as inner:
                assert (multi.hold_count, inner.tokens) == (2, outer.tokens)
            assert (outer.valid, outer.tokens["b"]) == (True, plain.token)
        assert (locked(other), client.lock("b").hold_count) == ("b", 1)


def test_names_are_taken_in_order(multi, other, enqueue):
    with other.lock("b"):
        waiter = enqueue(multi, multi.acquire)
        assert (locked(other), multi.queue_length()) == ("ab", 1)
    assert waiter.result()


@pytest.mark.parametrize("how", [{"blocking": False}, {"timeout": 0.02}], ids=str)
def test_a_failure_gives_back_only_what_it_took(client, multi, other, how):
    with other.lock("c"), client.lock("a"):
        assert multi.acquire(**how) is False
        assert (locked(other), client.lock("a").hold_count, multi.owned()) == ("ac", 1, False)


def test_an_error_gives_back_what_it_took(multi, other):
    with other.semaphore("c", 1), pytest.raises(dlock.ConflictError):
        multi.acquire()
    assert locked(other) == ""


def test_one_deadline_covers_all_names(client, other, spawn):
    names = [f"{n:02}" for n in range(40)]
    for name in names:
        other.lock(name).acquire()
    with takes(at_least=0.4):
        waiter = spawn(client.multilock(names).acquire, timeout=0.4)
        # Each comes free well inside the timeout, but all of them take far longer.
        for name in itertools.takewhile(lambda _: not waiter.done(), names):
            time.sleep(0.1)
            other.lock(name).release()
        assert waiter.result() is False
    assert not any(client.lock(name).owned() for name in names)


def test_a_name_that_ran_out_during_the_wait_is_not_handed_over(client, other, enqueue):
    multi = client.multilock(["a", "b"], lease=STEADY, renew=False)

    def take():
        with multi as grant:
            return grant.valid, locked(other)

    with other.lock("b"):
        waiter = enqueue(multi, take)
        time.sleep(1.1 * STEADY)
    assert waiter.result() == (True, "ab")


def test_opposite_orders_do_not_deadlock(connect, spawn, fair):
    guards = {name: threading.Lock() for name in "abc"}

    def work(names):
        multi = connect().multilock(list(names), fair=fair)
        for _ in range(10):
            with multi:
                assert all(guards[name].acquire(blocking=False) for name in names), "two holders"
                time.sleep(0.0005)
                for name in names:
                    guards[name].release()

    for job in [spawn(work, names) for names in ("ab", "ba", "bc", "ca", "cba")]:
        job.result(45)


def test_it_is_lost_when_any_one_is(connect, other, server, namespace):
    lost = []
    multi = connect(lease=STEADY).multilock(list("abc"), on_lost=lost.append)
    multi.acquire()
    grant = multi.grant
    server.redis.delete(f"{namespace}:{{b}}")
    eventually(grant.lost.is_set)
    assert (grant.valid, grant.remaining, multi.owned(), multi.tokens) == (False, 0, False, None)
    for call in (grant.check, multi.extend, multi.release):
        with pytest.raises(dlock.LockLostError):
            call()
    assert locked(other) == ""
    eventually(lambda: lost, [grant])


def test_extend_keeps_every_name(client):
    multi = client.multilock(["a", "b"], lease=STEADY, renew=False)
    with multi as grant:
        multi.extend(60)
        assert grant.remaining > 30
        assert all(info.holders[0].expires_in > 30 for info in multi.info())


def test_the_end_of_with_reports_a_loss(client):
    multi = client.multilock(["a", "b"], lease=2 * BRIEF, renew=False)
    with pytest.raises(dlock.LockLostError), multi as grant:
        eventually(grant.lost.is_set)


def test_an_explicit_owner_is_released_by_another_client(connect, other):
    with connect() as starter:
        starter.multilock(list("abc"), owner="job-42", renew=False).acquire()
    assert locked(other) == "abc"
    connect().multilock(list("abc"), owner="job-42").release()
    assert locked(other) == ""


def test_a_release_that_fails_for_one_name_still_frees_the_rest(connect, proxy, other):
    multi = connect(proxy.url).multilock(list("abc"))
    multi.acquire()
    trap = proxy.reject("NOPERM not just now")
    with contextlib.suppress(dlock.UnavailableError):
        multi.release()
    trap.wait()
    assert not multi.owned()
    eventually(lambda: locked(other), "")


def test_free_names_are_taken_and_released_in_one_round_trip(connect, proxy, actor):
    multi, owner = connect(proxy.url).multilock(map(str, range(50))), actor()
    owner(lambda: multi.acquire() and multi.release())
    for call in (multi.acquire, multi.release):
        before = proxy.scripts()
        proxy.stall()
        pending = owner.start(call)
        eventually(lambda before=before: proxy.scripts() >= before + 50)
        proxy.heal()
        pending.result()


def test_names_beyond_a_busy_one_are_not_kept_during_the_wait(client, other, enqueue):
    names = [f"{n:02}" for n in range(30)]
    multi = client.multilock(names)
    with other.lock("10"):
        waiter = enqueue(other.lock("10"), multi.acquire)
        assert [info.name for info in other.infos()] == names[:11]
    assert waiter.result()


@pytest.mark.threads
def test_the_work_is_linear_in_the_names(client):
    def calls(size):
        multi, count = client.multilock(f"{size}-{n}" for n in range(size)), itertools.count()
        sys.setprofile(lambda *_: next(count))
        try:
            with multi:
                assert multi.hold_count == 1
        finally:
            sys.setprofile(None)
        return next(count)

    assert calls(3000) < 15 * calls(300)


@pytest.mark.threads
@pytest.mark.filterwarnings("ignore:coroutine .* was never awaited")
def test_ctrl_c_in_a_failing_acquire_leaves_the_callers_own_hold(client, other):
    multi, own = client.multilock(["a", "b"]), client.lock("a")
    with other.lock("b"), own:
        for nth in itertools.count():
            with keyboard_interrupt(nth, 1) as fired:
                multi.acquire(blocking=False)
            assert own.hold_count == 1, fired
            if not fired:
                break


def test_a_silent_server_is_asked_once_by_a_call_that_may_not_wait(connect, proxy):
    multi = connect(proxy.url).multilock(list("abc"))
    with multi:
        pass
    proxy.blackhole()
    before = len(proxy.requests)
    with pytest.raises(dlock.UnavailableError):
        multi.acquire(blocking=False)
    assert sum(b'"entry"' in b"".join(command) for command in proxy.requests[before:]) == 3
    proxy.heal()


def test_too_many_names_for_the_lease_are_refused(client):
    with pytest.raises(ValueError, match=r"6,000 names need a lease of 1\.2 seconds"):
        client.multilock(map(str, range(6000)), lease=1)


def test_names_that_take_longer_than_the_lease_are_not_called_busy(connect, proxy):
    client = connect(proxy.url)
    multi = client.multilock(list("abcdefg"), lease=BRIEF, renew=False)
    with client.lock("b"), client.lock("d"), client.lock("f"):  # re-entries take a round trip each
        proxy.delay(BRIEF / 4)
        with pytest.raises(dlock.UnavailableError, match="longer than the lease"):
            multi.acquire()
        proxy.heal()
