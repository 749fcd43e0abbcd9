"""The gate. See also test_every_kind.py, and lua/test_scheduler.py for the order of admission."""

import pytest

import dlock
from support.waiting import LONG, eventually


def pass_through(gate, served, key, priority=0):
    with gate.hold(key=key, priority=priority):
        served.append(f"{key}{priority or ''}")


def test_keys_take_turns_by_weight(client, enqueue):
    gate, served = client.gate("name", 1), []
    gate.configure(key="a", weight=2)
    with gate:
        order = [*[("a",)] * 5, ("b",), ("b", 9), ("c",)]
        waiters = [enqueue(gate, pass_through, gate, served, *how) for how in order]
        stats = gate.stats()
        assert (stats.running, stats.waiting, stats.permits, gate.locked()) == (1, 8, 1, True)
        assert stats.keys["a"].oldest_wait >= stats.keys["c"].oldest_wait >= 0
    for waiter in waiters:
        waiter.result()
    assert served == ["a", "a", "b9", "c", "a", "a", "b", "a"]


def test_a_key_at_its_limit_holds_up_no_other(client, enqueue):
    gate, places = client.gate("name", 3, per_key=1, max_queue=1), []
    assert gate.acquire(key="big")
    waiter = enqueue(gate, gate.acquire, key="big", on_queued=places.append)
    with pytest.raises(dlock.QueueFull):
        gate.acquire(key="big")
    assert gate.acquire(blocking=False, key="small")
    assert (gate.position(), waiter.done()) == (1, False)
    gate.configure(per_key=2)
    assert (waiter.result(), places) == (True, [1])


def test_stored_limits_override_the_handles_and_end_no_grant(client, enqueue):
    gate = client.gate("name", 2)
    with gate as grant:
        client.gate("name", 50).configure(permits=0)
        waiter = enqueue(gate, gate.acquire)
        assert grant.valid
    assert (gate.stats().waiting, gate.stats().stored) == (1, {"permits": 0})
    gate.reset()
    assert waiter.result()


def test_the_rate_outlasts_an_idle_spell(client, server, namespace):
    gate = client.gate("name", None, rate=(2, 10 * LONG))
    for _ in range(2):
        pass_through(gate, [], "")
    assert not gate.acquire(timeout=0.01)
    assert 9 * LONG < server.redis.ttl(f"{namespace}:{{name}}") <= 10 * LONG + 1


def test_a_waiter_learns_of_the_rate_when_the_one_who_knew_gives_up(client, enqueue):
    gate, interrupt = client.gate("name", 1, rate=(1, 1)), dlock.Interrupt()
    with gate:
        first = enqueue(gate, gate.acquire, key="a", interrupt=interrupt)
        second = enqueue(gate, gate.acquire, key="b")
    interrupt.set()
    if first.exception() is None:  # on a slow machine
        gate.release()
    assert second.result()


def test_a_permit_that_is_released_for_later_is_no_second_start(client):
    gate = client.gate("name", None, per_key=1, rate=(2, LONG))
    gate.acquire(key="a")
    gate.release_after(LONG)
    assert [gate.acquire(blocking=False, key=key) for key in "abc"] == [False, True, False]


@pytest.mark.threads
def test_killed_waiters_of_other_keys_delay_nobody(client, worker, enqueue):
    gate, doomed = client.gate("name", 1), worker()
    with gate:
        doomed("for n in range(20): spawn(client.gate('name', 1).acquire, key=str(n % 4))")
        eventually(gate.queue_length, 20)
        live = enqueue(gate, gate.acquire, key="3")
        doomed.kill()
        gate.queue_length()  # by the reply, the server has seen it go
    assert live.result()
