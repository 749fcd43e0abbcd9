"""Old and new processes at one gate."""

import pytest

from released.test_stored import NAME, TEXT, assert_same
from support.waiting import LONG, eventually

pytestmark = pytest.mark.since("f843618")


def test_permits_are_counted_together_in_all_and_for_each_key(one, other, enqueue):
    first, second = (client.gate(NAME, 2, per_key=1) for client in (one, other))
    assert first.acquire(key=TEXT)
    assert not second.acquire(blocking=False, key=TEXT)
    assert second.acquire(blocking=False, key="b")
    assert not first.acquire(timeout=0.01, key="c")
    waiter = enqueue(first, second.acquire, key=TEXT)
    second.release()
    assert (first.queue_length(), waiter.done()) == (1, False)
    first.release()
    assert waiter.result()


def test_keys_take_turns_by_weight_and_priority(one, other, enqueue):
    gates, served = [client.gate(NAME, 1) for client in (one, other)], []

    def pass_through(gate, key, priority=0):
        with gate.hold(key=key, priority=priority):
            served.append(f"{key}{priority or ''}")

    gates[1].configure(key="a", weight=2)
    with gates[0]:
        order = enumerate([*[("a",)] * 5, ("b",), ("b", 9), ("c",)])
        waiters = [enqueue(gates[0], pass_through, gates[n % 2], *how) for n, how in order]
    for waiter in waiters:
        waiter.result()
    assert served == ["a", "a", "b9", "c", "a", "a", "b", "a"]


def test_starts_count_towards_one_rate(one, other):
    gates = [client.gate(NAME, None, rate=(2, LONG)) for client in (one, other)]
    for gate in gates:
        with gate.hold(timeout=0):
            pass
    assert [gate.acquire(blocking=False) for gate in gates] == [False, False]


def test_the_others_stored_limits_hold_until_they_are_reset(one, other, enqueue):
    first, second = (client.gate(NAME, 5) for client in (one, other))
    first.configure(key=TEXT, permits=0)
    waiters = [enqueue(first, gate.acquire, key=TEXT) for gate in (first, second)]
    second.reset()
    assert all(waiter.result() for waiter in waiters)


def test_breaking_the_others_permit_tells_it_and_wakes_the_next(one, other, enqueue):
    gate = one.gate(NAME, 1)
    gate.acquire()
    grant, waiter = gate.grant, enqueue(gate, gate.acquire)
    assert [party.token for party in other.break_lock(NAME)] == [grant.token]
    assert waiter.result()
    eventually(grant.lost.is_set)


def test_both_report_the_same(one, old, client, enqueue):
    gate = one.gate(NAME, 2, per_key=1, rate=(9, LONG))
    gate.configure(per_key=2)
    gate.configure(key=TEXT, weight=3, permits=1)
    gate.acquire(key="cooling down")
    gate.release_after(5 * LONG)
    gate.acquire(key=TEXT, priority=4)
    for key, priority in (TEXT, 0), (TEXT, 9), ("", 0):
        enqueue(gate, gate.acquire, key=key, priority=priority)
    assert_same(*(each.info(NAME) for each in (old, client, old)))
    stats = [each.gate(NAME, 2, per_key=1, rate=(9, LONG)).stats() for each in (old, client, old)]
    assert (stats[0].running, stats[0].waiting) == (2, 3)
    assert_same(*stats)
