"""The scheduler in Lua, against its rules in plain Python."""

import collections
import contextlib
import itertools
import math
import uuid

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import dlock
from support.waiting import eventually

pytestmark = pytest.mark.threads


class Rules:
    def __init__(self, permits, per_key):
        self.limits, self.own = {"permits": permits, "per_key": per_key}, {}
        self.lines, self.running = collections.defaultdict(list), collections.Counter()
        self.turns, self.started = [], collections.Counter()

    def _can_run(self, key):
        most = self.own.get(key, {}).get("permits", self.limits["per_key"])
        return self.lines[key] and self.running[key] < (math.inf if most is None else most)

    def review(self, key):
        """A key that can run joins at the back. One that cannot loses its place and its credit."""
        if key in self.turns and not self._can_run(key):
            self.turns.remove(key)
            self.started[key] = 0
        elif key not in self.turns and self._can_run(key):
            self.turns.append(key)

    def add(self, item, front=False):
        line = self.lines[item.key]
        line.insert(0 if front else len(line), item)
        line.sort(key=lambda item: -item.priority)
        self.review(item.key)

    def start(self):
        permits = self.limits["permits"]
        if not self.turns or (permits is not None and self.running.total() >= permits):
            return None
        key = self.turns[0]
        self.running[key] += 1
        self.started[key] += 1
        if self.started[key] >= self.own.get(key, {}).get("weight", 1):
            self.started[self.turns.pop(0)] = 0
        item = self.lines[key].pop(0)
        self.review(key)
        return item

    def end(self, item):
        self.running[item.key] -= 1
        self.review(item.key)

    def remove(self, item):
        self.lines[item.key].remove(item)
        self.review(item.key)

    def waiting(self):
        return [item for line in self.lines.values() for item in line]


Item = collections.namedtuple("Item", "id key priority")

keys, limit, pick = (
    st.sampled_from(["", "a", "b c"]),
    st.none() | st.integers(0, 3),
    st.integers(0, 9),
)
add = st.tuples(st.just("add"), keys, st.sampled_from([0, 0, 1, 9]))
steps = st.lists(
    st.one_of(
        *[add] * 3,
        st.tuples(st.sampled_from(["start", "start", "start", "end", "drop", "return"]), pick),
        st.tuples(st.sampled_from(["start", "end"]), pick),
        st.tuples(st.just("permits"), limit),
        st.tuples(st.just("key"), keys, st.integers(1, 3), limit),
    ),
    min_size=15,
    max_size=50,
)


def quick(examples):
    checks = list(HealthCheck)
    return settings(
        max_examples=examples, derandomize=True, deadline=None, suppress_health_check=checks
    )


def configure(handle, rules, step, *how):
    if step == "permits":
        handle.configure(permits=how[0])
        rules.limits["permits"] = how[0]
    elif step == "key":
        key, weight, permits = how
        handle.configure(key=key, weight=weight, permits=permits)
        rules.own[key] = {"weight": weight, "permits": permits}
        rules.review(key)


def assert_agree(handle, rules):
    busy = {key: (rules.running[key], len(line)) for key, line in rules.lines.items()}
    stats = handle.stats()
    assert {key: (it.running, it.waiting) for key, it in stats.keys.items()} == {
        key: figures for key, figures in busy.items() if any(figures)
    }
    assert (stats.running, stats.waiting) == (rules.running.total(), len(rules.waiting()))


@quick(60)
@given(permits=limit, per_key=limit, steps=steps)
def test_jobs_start_as_the_rules_say(client, permits, per_key, steps):
    jobs = client.jobs(uuid.uuid4().hex, permits, per_key=per_key)
    rules, running = Rules(permits, per_key), []
    with contextlib.suppress(dlock.AcquireTimeout), jobs.take(0):  # its limits now apply
        pytest.fail("there is no job")
    jobs.configure(per_key=per_key)
    for step, *how in steps:
        if step == "add":
            rules.add(Item(jobs.submit(b"", key=how[0], priority=how[1]), *how))
        elif step == "start":
            block, job = contextlib.ExitStack(), None
            with contextlib.suppress(dlock.AcquireTimeout):
                job = block.enter_context(jobs.take(0))
            item = rules.start()
            assert (job and job.id) == (item and item.id)
            running += [(block, item)] if job else []
        elif step in ("end", "return") and running:
            block, item = running.pop(how[0] % len(running))
            if step == "end":
                block.close()
            else:
                block.__exit__(KeyboardInterrupt, KeyboardInterrupt(), None)
                rules.add(item, front=True)
            rules.end(item)
        elif step == "drop" and (waiting := rules.waiting()):
            rules.remove(item := waiting[how[0] % len(waiting)])
            assert jobs.cancel(item.id)
        configure(jobs, rules, step, *how)
    assert_agree(jobs, rules)
    for block, _ in running:
        block.close()


@quick(15)
@given(permits=st.integers(0, 3), per_key=limit, steps=steps)
def test_a_gate_admits_as_the_rules_say(client, spawn, permits, per_key, steps):
    gate = client.gate(uuid.uuid4().hex, permits, per_key=per_key)
    rules, running, waits, ids = Rules(permits, per_key), [], {}, itertools.count()

    def wait(item, interrupt, queued):
        how = {"key": item.key, "priority": item.priority, "interrupt": interrupt}
        with contextlib.suppress(dlock.Interrupted):
            return gate.acquire(**how, on_queued=queued.append) and gate.grant

    for step, *how in steps:
        if step == "add":
            rules.add(item := Item(next(ids), *how))
            interrupt, queued = dlock.Interrupt(), []
            waits[item] = interrupt, (waiter := spawn(wait, item, interrupt, queued))
            eventually(lambda queued=queued, waiter=waiter: queued or waiter.done())
        elif step in ("end", "return") and running:
            item, grant = running.pop(how[0] % len(running))
            gate.release(grant=grant)
            rules.end(item)
        elif step == "drop" and (waiting := rules.waiting()):
            rules.remove(item := waiting[how[0] % len(waiting)])
            waits[item][0].set()
            assert waits.pop(item)[1].result() is None
        configure(gate, rules, step, *how)
        while item := rules.start():
            running.append((item, waits.pop(item)[1].result()))
        assert_agree(gate, rules)
    for interrupt, waiter in waits.values():
        interrupt.set()
        assert waiter.result() is None
