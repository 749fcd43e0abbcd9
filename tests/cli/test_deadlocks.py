"""`dlock deadlocks` on real locks, and its graph against the plain definition."""

import itertools
import random
from types import SimpleNamespace

import pytest

from dlock import Info, Interrupt, Interrupted, Party
from dlock.cli import deadlocks
from dlock.cli._waitfor import find_deadlocks
from support.commands import Commands
from support.waiting import eventually, takes

pytestmark = pytest.mark.threads


@pytest.fixture
def cli(url, namespace, monkeypatch):
    monkeypatch.setattr(deadlocks, "RECHECK_AFTER", 0)
    return Commands(url, namespace)


@pytest.fixture
def wants(client):
    """`wants(actor, name, fn)` starts a call, and returns once it is in that name's queue."""

    def start(actor, name, fn, **options):
        before = len(client.info(name).waiters)
        pending = actor.start(fn, **options)
        eventually(lambda: len(client.info(name).waiters), before + 1)
        return pending

    return start


@pytest.mark.parametrize("few", [1000, 0], ids=["by name", "by scan"])
def test_two_owners_and_a_bystander(cli, connect, actor, wants, monkeypatch, few):
    monkeypatch.setattr(deadlocks, "_MAX_LOOKUPS", few)
    ann, bob, cy = (
        {name: connect().lock(name, owner=owner) for name in "ab"}
        for owner in ("ann\x1b", "bob", "cy")
    )
    ann["a"].acquire()
    bob["b"].acquire()
    wants(actor(), "a", cy["a"].acquire)
    wants(actor(), "a", bob["a"].acquire)
    assert cli("deadlocks").stdout == "No deadlock among 2 names in use.\n"
    assert cli.json("deadlocks") == []

    wants(actor(), "b", ann["b"].acquire)
    (found,) = cli.json("deadlocks", status=1)
    assert list(found) == ["cycle"]
    assert list(found["cycle"][0]) == ["name", "kind", "waiter", "blocker", "held"]
    assert {
        (step["waiter"]["owner"], step["name"], step["blocker"]["owner"], step["held"])
        for step in found["cycle"]
    } == {("ann\x1b", "b", "bob", True), ("bob", "a", "ann\x1b", True)}
    lines = cli("deadlocks", status=1).stdout.splitlines()
    at = next(i for i, line in enumerate(lines) if line.endswith(r" ann\x1b") and line[2] != " ")
    assert [line.split()[:2] for line in lines[at + 1 : at + 3]] == [["holds", "a"], ["wants", "b"]]


def test_a_reader_behind_a_waiting_writer(cli, client, actor, wants):
    reader, writer, late = actor(), actor(), actor()
    rw, other = client.rwlock("rw"), client.lock("other")
    reader(rw.read.acquire)
    late(other.acquire)
    wants(writer, "rw", rw.write.acquire)
    wants(late, "rw", rw.read.acquire)
    wants(reader, "other", other.acquire)
    (found,) = cli.json("deadlocks", status=1)
    steps = sorted((step["name"], step["held"]) for step in found["cycle"])
    assert steps == [("other", True), ("rw", False), ("rw", True)]
    assert "queued behind" in cli("deadlocks", status=1).stdout


def test_a_leader_and_a_candidate_in_another_process(cli, client, actor, wants, worker):
    leader, lead = actor(), client.election("e").lead()
    leader(lead.__enter__)
    other = worker()
    other("client.lock('a').acquire()")
    other.start("client.election('e').lead().__enter__()")
    eventually(lambda: client.info("e").waiters)
    wants(leader, "a", client.lock("a").acquire)
    (found,) = cli.json("deadlocks", status=1)
    assert {step["kind"] for step in found["cycle"]} == {"lock", "election"}
    assert other.pid in {step["waiter"]["pid"] for step in found["cycle"]}


def test_a_wait_that_was_begun_anew_is_not_confirmed(cli, client, actor, wants, monkeypatch):
    ann, bob, a, b, stop = actor(), actor(), client.lock("a"), client.lock("b"), Interrupt()
    ann(a.acquire)
    bob(b.acquire)
    wants(ann, "b", b.acquire)
    first_try = wants(bob, "a", a.acquire, interrupt=stop)

    def back_off(_):
        stop.set()
        with pytest.raises(Interrupted):
            first_try.result()
        eventually(a.queue_length, 0)
        wants(bob, "a", a.acquire)

    with monkeypatch.context() as patch:
        patch.setattr(deadlocks, "time", SimpleNamespace(sleep=back_off))
        cli("deadlocks", status=0)
    assert stop.is_set()
    cli("deadlocks", status=1)


def test_a_hold_that_was_given_up_is_in_no_deadlock(cli, client, actor, wants):
    ann, bob, a, b = actor(), actor(), client.lock("a"), client.lock("b")
    ann(a.acquire)
    ann(a.release_after, 60)
    bob(b.acquire)
    wants(ann, "b", b.acquire)
    wants(bob, "a", a.acquire)
    cli("deadlocks", status=0)


def info(name, holders, waiters, kind="lock"):
    """Owners in upper case are exclusive, and in lower case shared."""

    def party(owner, token):
        mode = "exclusive" if owner.isupper() else "shared"
        rest = {"count": 1, "host": "h", "pid": 1, "thread": "t", "age": 1.0, "expires_in": 1.0}
        return Party(id=owner, owner=owner.lower(), mode=mode, token=token, **rest)

    holding, waiting = [party(it, 1) for it in holders], [party(it, None) for it in waiters]
    return Info(name=name, kind=kind, holders=holding, waiters=waiting, conditions={}, state={})


@pytest.mark.parametrize(
    "infos",
    [
        [info("1", "A", "bc"), info("2", "C", "B")],
        [info("1", "A", "B", "semaphore"), info("2", "B", "A")],
        [info("1", "A", "BCB")],
        [info("1", "A", "BA")],
    ],
    ids=["readers in line", "permits", "one owner twice in line", "re-entry"],
)
def test_what_is_no_deadlock(infos):
    assert find_deadlocks(infos) == []


def test_long_queues_and_long_cycles_take_linear_time():
    size = 5000  # an edge to everyone ahead would make 60 million
    readers, writers = [f"r{i}" for i in range(size)], [f"W{i}" for i in range(size)]
    crowd = [info("1", readers, writers), info("2", writers[-1:], map(str.upper, readers))]
    ring = [info(f"n{i}", [f"O{i}"], [f"O{(i + 1) % size}"]) for i in range(size)]
    with takes():
        assert [len(deadlock.cycle) for deadlock in find_deadlocks(crowd + ring)] == [2, size]


def test_the_graph_agrees_with_the_definition():
    chance = random.Random(1)

    def some(owners, most):
        return chance.choices(owners, k=chance.randint(0, most))

    for _ in range(500):
        holders = [some("ABCDE", 1) or some("abcde", 2) for _ in range(chance.randint(1, 4))]
        check([info(str(i), them, some("abcdeABCDE", 4)) for i, them in enumerate(holders)])


def check(infos):
    edges = set()
    for it in infos:
        for place, waiter in enumerate(it.waiters):
            ahead = it.holders + it.waiters[:place]
            if waiter.owner not in {party.owner for party in ahead}:
                blockers = [party for party in ahead if "exclusive" in (party.mode, waiter.mode)]
                edges |= {(waiter.owner, party.owner, it.name) for party in blockers}
    reach = {edge[:2] for edge in edges}
    for via, a, b in itertools.product("abcde", repeat=3):
        if {(a, via), (via, b)} <= reach:
            reach.add((a, b))
    groups = {frozenset(b for b in "abcde" if {(a, b), (b, a)} <= reach) for a in "abcde"}

    found = find_deadlocks(infos)
    assert len(found) == len(groups - {frozenset()})
    for deadlock in found:
        for step, after in zip(
            deadlock.cycle, deadlock.cycle[1:] + deadlock.cycle[:1], strict=True
        ):
            assert (step.waiter.owner, step.blocker.owner, step.name) in edges
            assert step.blocker.owner == after.waiter.owner
            assert step.name in deadlock.names
