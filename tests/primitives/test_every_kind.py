"""What every kind of synchronizer promises, and what happens where two kinds meet."""

import asyncio
import contextlib
import itertools
import math
import pickle
import time

import pytest

import dlock
from session.test_cost import settled
from support.kinds import HELD, KINDS, Gate, census, go_through, handle, obstacle
from support.proxy import is_script, is_subscribe
from support.tasks import Saboteur, every_turn, survive, until
from support.waiting import LONG, SLACK, STEADY, eventually, takes, throughout

each_kind = pytest.mark.parametrize("kind", KINDS)
each_held = pytest.mark.parametrize("kind", HELD)
IMPORTS = "from support.kinds import *\n"


@pytest.fixture
def keeper(stage):
    """A threaded client that meets no faults."""
    return stage.connect(flavor="threads")


@pytest.fixture
def gate(keeper, kind):
    return Gate(keeper, kind, "name")


@pytest.fixture
def park(spawn):
    def park(client, gate, **how):
        before = gate.waiting()
        waiter = spawn(go_through, client, gate.kind, gate.name, **how)
        eventually(lambda: waiter.done() or gate.waiting() > before)
        assert not waiter.done(), f"{gate.kind} gave {waiter.result()!r} without waiting"
        return waiter

    return park


@pytest.fixture
def park_all(keeper, park):
    """One waiter of each kind, so that a slow fault is paid for once."""

    def park_all(client, **how):
        gates = [Gate(keeper, kind, kind) for kind in KINDS]
        return {gate: park(client, gate, **how) for gate in gates}

    return park_all


def ended(waiters):
    return [gate.kind for gate, waiter in waiters.items() if waiter.done()]


def let_through(waiters):
    for gate, waiter in waiters.items():
        gate.open()
        assert waiter.result() is True, gate.kind
        eventually(gate.idle)


@each_kind
@pytest.mark.parametrize("where", ["server", "memory"])
def test_a_waiter_is_let_through(connect, url, namespace, park, kind, where):
    server = url if where == "server" else f"memory://{namespace}"
    for fair in (True, False):
        gate = Gate(connect(server, flavor="threads"), kind, f"{fair} {{🔒}}:*\n")
        let_through({gate: park(connect(server), gate, fair=fair)})


@each_kind
def test_a_timeout_is_never_early_and_leaves_nothing(client, gate, kind):
    outcome = pytest.raises(dlock.BrokenBarrierError)
    with takes(0.1, 1.1 + SLACK), outcome if kind == "barrier" else contextlib.nullcontext():
        assert go_through(client, kind, "name", timeout=0.1) is False
    assert (gate.waiting(), census(client, "+name")) == (0, (0, 0))


@each_kind
@pytest.mark.parametrize("error", [dlock.Interrupted, dlock.ClientClosed])
def test_a_wait_that_is_ended_leaves_nothing(client, keeper, gate, park, kind, error):
    interrupt = dlock.Interrupt()
    waiter = park(client, gate, interrupt=interrupt)
    interrupt.set() if error is dlock.Interrupted else client.close()
    with pytest.raises(error):
        waiter.result()
    eventually(lambda: census(keeper, "name"), (kind in HELD, 0))
    eventually(lambda: census(keeper, "+name"), (0, 0))


def test_waiters_outlast_their_lease(connect, park_all):
    waiters = park_all(connect(lease=STEADY))
    throughout(1.3 * STEADY, lambda: not ended(waiters))
    let_through(waiters)


def test_waiters_do_not_poll(connect, proxy, park_all):
    waiters = park_all(connect(proxy.url))
    calls = settled(proxy)
    throughout(0.4, lambda: proxy.scripts() == calls)
    assert proxy.connections() <= 10
    let_through(waiters)


def test_a_reconnect_and_stray_messages_let_nobody_through(
    connect, proxy, park_all, server, namespace
):
    client = connect(proxy.url)
    let_through(park_all(connect(proxy.url)))
    old = [line for line in proxy.pushed.split(b"\r\n") if b" " in line]
    client.latch("latch", 1).delete()
    waiters, before = park_all(client), proxy.accepted
    proxy.cut()
    eventually(lambda: proxy.accepted > before and proxy.connections("subscriber"))
    for channel, message in itertools.product(server.channels(namespace), [b"", b"go", *old]):
        server.redis.publish(channel, message)
    throughout(0.3, lambda: not ended(waiters))
    eventually(lambda: [gate.waiting() for gate in waiters], [1] * len(KINDS))
    let_through(waiters)


@pytest.mark.parametrize("fault", ["refuse", "blackhole"])
def test_waiters_proceed_on_reconnecting(connect, proxy, park_all, spawn, fault, fair):
    waiters = park_all(connect(proxy.url), fair=fair)
    getattr(proxy, fault)("subscriber")
    *others, barrier = waiters
    for gate in others:
        gate.open()
    last = spawn(barrier.open)  # It may wait until the other party is heard from.
    eventually(lambda: last.done() or barrier.waiting() == 2)
    proxy.cut("subscriber")
    proxy.heal()
    for gate, waiter in waiters.items():
        assert waiter.result() is True, gate.kind
    last.result()


def test_renewal_repairs_lost_messages(connect, proxy, park_all):
    waiters = park_all(connect(proxy.url, lease=2 * STEADY))
    proxy.blackhole("subscriber")
    for gate in waiters:
        gate.open()
    for gate, waiter in waiters.items():
        assert waiter.result() is True, gate.kind


@pytest.mark.parametrize("kind", [*HELD, "latch"])
def test_an_opening_before_the_subscription_is_not_missed(connect, proxy, gate, spawn, kind):
    trap = proxy.hold_request(is_subscribe)
    waiter = spawn(go_through, connect(proxy.url), kind, "name")
    trap.wait()
    gate.open()
    trap.deliver()
    assert waiter.result()


@each_kind
@pytest.mark.parametrize("fault", ["dropped reply", "late copy"])
def test_each_request_of_a_waiter_may_be_resent(connect, proxy, keeper, park, kind, fault):
    client = connect(proxy.url)
    for nth in itertools.count():
        gate, seen = Gate(keeper, kind, str(nth)), []

        def match(command, nth=nth, seen=seen):
            if None in seen or not is_script(command):
                return False
            seen.append(command)
            return len(seen) > nth

        late = fault == "late copy"
        trap = proxy.hold_request(match, cut=True) if late else proxy.drop_reply(match)
        waiter = park(client, gate)
        assert gate.waiting() == 1
        let_through({gate: waiter})
        seen.append(None)  # Disarms it.
        if len(seen) <= nth + 1:
            break
        if late:
            trap.deliver()
            assert gate.idle(), f"request {nth} took effect again"
    assert nth >= 1


@pytest.mark.threads
def test_nobody_notices_the_script_cache_being_emptied(connect, start_server, park):
    server = start_server()
    client = connect(server.url)
    for kind in KINDS:
        server.redis.script_flush()
        gate = Gate(client, kind, kind)
        server.redis.script_flush()
        waiter = park(client, gate)
        server.redis.script_flush()
        let_through({gate: waiter})


def test_a_timeout_covers_an_outage(connect, proxy, spawn):
    client = connect(proxy.url)
    assert not client.lock("name").locked()
    proxy.refuse()
    kinds = [kind for kind in KINDS if kind != "condition"]  # Its wait begins with the lock held.
    with takes(0.2, 1.2 + SLACK):
        for waiter in [spawn(go_through, client, kind, kind, timeout=0.2) for kind in kinds]:
            with pytest.raises(dlock.UnavailableError):
                waiter.result()
    proxy.heal()
    assert all(go_through(client, kind, kind) for kind in HELD)


@pytest.mark.threads
def test_a_full_server_leaves_no_half_made_change(connect, start_server):
    server = start_server()
    client = connect(server.url)
    server.redis.config_set("maxmemory", 1)
    for kind in KINDS:
        with pytest.raises(dlock.UnavailableError, match=r"(?i)memory"):
            go_through(client, kind, kind, timeout=1)
    assert server.redis.dbsize() == 0


@each_kind
@pytest.mark.threads
def test_foreign_data_is_left_alone(client, server, namespace, kind):
    server.redis.hset(key := f"{namespace}:{{name}}", "field", "x")
    with pytest.raises(dlock.ConflictError, match="name"):
        go_through(client, kind, "name", timeout=1)
    assert (server.redis.hgetall(key), server.redis.ttl(key)) == ({b"field": b"x"}, -1)
    assert census(client, "+name") == (0, 0)


@each_kind
@pytest.mark.threads
def test_a_name_in_use_is_refused_to_other_kinds(client, gate, park, kind):
    def family(kind):
        return kind if kind in ("semaphore", "gate", "latch", "barrier") else "lock"

    waiter = park(client, gate)
    assert client.lock("name").info().kind == family(kind)
    calls = [("latch", "count_down"), ("latch", "count"), ("latch", "delete")]
    calls += [("barrier", "abort"), ("barrier", "reset"), ("semaphore", "available")]
    for other, method in calls:
        if other != kind:
            with pytest.raises(dlock.ConflictError, match="name"):
                getattr(handle(client, other, "name"), method)()
    for other in KINDS:
        if family(other) != family(kind):
            with pytest.raises(dlock.ConflictError, match="name"):
                go_through(client, other, "name", timeout=1)
    let_through({gate: waiter})


@pytest.mark.threads
def test_an_idle_name_may_change_kind_and_its_tokens_still_grow(client, keeper, park):
    tokens = []
    for kind in ("barrier", "semaphore", "condition", "barrier", "read", "semaphore", "multilock"):
        gate = Gate(keeper, kind, "name")
        let_through({gate: park(client, gate)})
        with client.lock("name") as grant:
            tokens.append(grant.token)
    assert tokens == sorted(set(tokens))
    client.latch("name", 1).count_down()
    with pytest.raises(dlock.ConflictError):
        client.lock("name").acquire()


@pytest.mark.threads
def test_nothing_is_left_after_two_leases(connect, park, server, namespace):
    client = connect(lease=STEADY)
    for kind in set(KINDS) - {"latch"}:
        gate = Gate(client, kind, kind)
        let_through({gate: park(client, gate)})
    client.barrier("aborted", 2).abort()
    client.latch("brief", 2, ttl=0.5).count_down()
    client.latch("deleted", 2).count_down()
    client.latch("deleted", 2).delete()
    client.semaphore("abandoned", 2, renew=False).acquire()
    client.rwlock("abandoned reader", renew=False).read.acquire()
    with (condition := client.lock("timed out").condition()):
        condition.wait(0.01)
        condition.notify()
    eventually(lambda: server.keys(namespace), set(), within=2 * STEADY + SLACK)


def test_looking_writes_nothing(client, server, namespace):
    for kind in HELD:
        it = handle(client, kind, "name")
        assert (it.locked(), it.queue_length()) == (False, 0)
    barrier = client.barrier("name", 2)
    assert (barrier.n_waiting, barrier.broken) == (0, False)
    assert (client.latch("name", 3).count(), client.semaphore("name", 3).available()) == (3, 3)
    assert client.lock("name").condition().queue_length() == 0
    assert not server.keys(namespace)


def test_bad_values_are_refused_before_any_request(connect, proxy):
    client = connect(proxy.url)
    semaphore, latch = client.semaphore("name", 2), client.latch("name", 1)
    barrier, lock = client.barrier("name", 2), client.lock("name")
    bad_values = [
        *((handle, client, kind, name) for kind in KINDS for name in ("", "x" * 1025)),
        *((lambda k=kind: handle(client, k, "name", lease=math.nan),) for kind in HELD),
        *((make, "name", n) for make in (client.semaphore, client.barrier) for n in (0, -1)),
        *((lambda t=t: client.latch("name", 1, ttl=t),) for t in (0, -1, math.nan, math.inf)),
        *((lambda n=n: semaphore.acquire(permits=n),) for n in (0, -1, 3)),
        *((it.wait, math.nan) for it in (latch, barrier)),
        (client.latch, "name", -1),
        (lambda: client.semaphore("name", 1, max_queue=-1),),
        (lambda: semaphore.hold(permits=3),),
        (semaphore.release, 0),
        (lock.condition, ""),
        (client.multilock, []),
    ]
    bad_types = [
        *((make, "name", 1.5) for make in (client.semaphore, client.latch, client.barrier)),
        *((it.wait, "1") for it in (latch, barrier)),
        *((lambda it=it: it.wait(interrupt=object()),) for it in (latch, barrier)),
        (client.barrier, "name", 2, "not callable"),
        (lambda: semaphore.acquire(permits="1"),),
        (lock.condition, 42),
        (client.multilock, "name"),
        (client.multilock, ["name", 42]),
    ]
    accepted = []
    for error, calls in ((ValueError, bad_values), (TypeError, bad_types)):
        for call, *arguments in calls:
            with contextlib.suppress(error):
                accepted.append((call, arguments, call(*arguments)))
    assert (accepted, proxy.accepted) == ([], 0)


@pytest.mark.threads
def test_errors_name_the_synchronizer_and_can_be_pickled(client):
    full, rwlock = client.semaphore("full", 1, max_queue=0), client.rwlock("read")
    full.acquire()
    rwlock.read.acquire()
    calls = {
        "full": full.acquire,
        "read": rwlock.write.acquire,
        "unheld": client.semaphore("unheld", 1).release,
        "unlocked": client.lock("unlocked").condition().notify,
        "broken": lambda: client.barrier("broken", 2).wait(0.01),
    }
    for name, call in calls.items():
        with pytest.raises(dlock.DlockError, match=name) as caught:
            call()
        copy = pickle.loads(pickle.dumps(caught.value))
        assert (type(copy), str(copy), copy.name) == (caught.type, str(caught.value), name)


@each_held
def test_hold_raises_when_it_stays_busy(client, gate, kind):
    it = handle(client, kind, "name")
    assert it.acquire(blocking=False) is False
    with pytest.raises(dlock.AcquireTimeout), it.hold(0.01):
        pass
    gate.open()
    with it.hold(1) as grant:
        it.extend()
        assert (grant.valid, it.owned(), it.hold_count, it.locked()) == (True, True, 1, True)
    assert (grant.valid, grant.lost.is_set(), it.owned(), it.grant) == (False, False, False, None)
    with pytest.raises(dlock.NotOwnerError):
        it.release()


@each_held
def test_give_ups_do_not_poison_the_queue(client, gate, spawn, kind, fair):
    def give_up():
        return [go_through(client, kind, "name", fair=fair, timeout=0.02) for _ in range(3)]

    assert not any(any(quitter.result()) for quitter in [spawn(give_up) for _ in range(8)])
    gate.open()
    assert gate.idle()


def test_cut_off_holders_know_before_another_gets_in(connect, proxy, keeper):
    client, lost = connect(proxy.url, lease=STEADY), []
    held = {kind: handle(client, kind, kind, on_lost=lost.append) for kind in HELD}
    grants = {kind: it.acquire() and it.grant for kind, it in held.items()}
    proxy.blackhole()
    for kind, grant in grants.items():
        obstacle(keeper, kind, kind).acquire()
        assert not grant.valid, kind
    proxy.heal()
    for kind, it in held.items():
        eventually(grants[kind].lost.is_set)
        with pytest.raises(dlock.LockLostError):
            it.release()
        assert census(keeper, kind) == (1, 0)
    eventually(
        lambda: [sum(grant == x for x in lost) for grant in grants.values()], [1] * len(HELD)
    )
    assert len(lost) == len(HELD)


def test_holds_are_renewed_through_a_reset_until_their_key_is_deleted(
    connect, proxy, server, namespace
):
    client = connect(proxy.url, lease=STEADY)
    grants = [(it := handle(client, kind, kind)).acquire() and it.grant for kind in HELD]
    proxy.drop_reply()
    throughout(1.1 * STEADY, lambda: all(grant.valid for grant in grants))
    server.redis.delete(*(f"{namespace}:{{{kind}}}" for kind in HELD))
    eventually(lambda: all(grant.lost.is_set() for grant in grants), within=STEADY + SLACK)


def test_an_owner_that_ends_is_no_longer_renewed_but_permits_are(connect, keeper, actor):
    client, owner = connect(lease=STEADY), actor()
    held = {kind: handle(client, kind, kind) for kind in HELD}
    for it in held.values():
        owner(it.acquire)
    owner.end()
    eventually(lambda: [kind for kind, it in held.items() if it.locked()], ["semaphore", "gate"])
    throughout(0.3, held["semaphore"].locked)
    held["semaphore"].release()


def test_close_releases_every_kind_of_hold(client, keeper):
    grants = [(it := handle(client, kind, kind)).acquire() and it.grant for kind in HELD]
    client.close()
    assert not any(grant.valid for grant in grants)
    assert not any(handle(keeper, kind, kind).locked() for kind in HELD)


@pytest.mark.threads
def test_killed_holders_pass_everything_on(worker, client, spawn):
    holder = worker()
    holder(IMPORTS + "held = [handle(client, k, k, lease=L) for k in HELD]", L=STEADY)
    assert holder("all(it.acquire() for it in held)")
    waiters = [spawn(obstacle(client, kind, kind).acquire) for kind in HELD]
    eventually(lambda: [census(client, kind) for kind in HELD], [(1, 1)] * len(HELD))
    with takes(at_most=STEADY + SLACK):
        holder.kill()
        assert all(waiter.result() for waiter in waiters)


@pytest.mark.threads
@pytest.mark.parametrize("fate", ["kill", "pause"])
def test_dead_waiters_delay_nobody_and_frozen_ones_a_lease(worker, client, keeper, park, fate):
    # A multilock's waiter also holds a name, so it is a dead holder too.
    kinds = ["read", "write", "semaphore", "condition", "latch"]
    gates, crowd = [Gate(keeper, kind, kind) for kind in kinds], worker()
    crowd(
        IMPORTS + "c = connect(lease=L); _ = [spawn(go_through, c, k, k) for k in kinds * 10]",
        L=LONG if fate == "kill" else STEADY,
        kinds=kinds,
    )
    eventually(lambda: [census(keeper, k) for k in kinds], [(k in HELD, 10) for k in kinds])
    waiters = [park(client, gate) for gate in gates]
    getattr(crowd, fate)()
    with takes(at_most=STEADY + SLACK):
        for gate in gates:
            gate.waiting()  # By the time of the answer, the server has seen the connection close.
            gate.open()
        assert all(waiter.result() for waiter in waiters)


def test_waiters_frozen_through_their_grants_wait_again(worker, keeper):
    gates, frozen = [Gate(keeper, kind, kind) for kind in HELD], worker()
    frozen(IMPORTS + "c = connect(lease=L)", L=STEADY)
    frozen("waiters = [spawn(go_through, c, k, k) for k in HELD]")
    eventually(lambda: [gate.waiting() for gate in gates], [1] * len(HELD))
    frozen.pause()
    for gate in gates:
        gate.open()
    gates = [Gate(keeper, kind, kind) for kind in HELD]
    frozen.resume()
    eventually(lambda: [gate.waiting() for gate in gates], [1] * len(HELD))
    assert frozen("[waiter.done() for waiter in waiters]") == [False] * len(HELD)
    for gate in gates:
        gate.open()
    assert frozen("[waiter.result() for waiter in waiters]") == [True] * len(HELD)


@pytest.mark.threads
def test_a_forked_child_owns_nothing_and_exit_releases_everything(worker, client):
    parent = worker()
    parent(IMPORTS + "held = [handle(client, k, k) for k in HELD]; [h.acquire() for h in held]")
    parent("""
        def refused(it):
            try:
                it.release()
            except dlock.NotOwnerError:
                return not it.owned()
    """)
    assert parent("fork(lambda: [refused(it) for it in held])") == [True] * len(HELD)
    assert [census(client, kind) for kind in HELD] == [(1, 0)] * len(HELD)
    parent.exit()
    assert [census(client, kind) for kind in HELD] == [(0, 0)] * len(HELD)


@pytest.mark.threads
def test_a_wall_clock_that_steps_changes_nothing(client, park_all, monkeypatch):
    real, offsets = time.time, itertools.cycle([3600, -3600, -3600])
    monkeypatch.setattr(time, "time", lambda: real() + next(offsets))
    let_through(park_all(client, timeout=LONG))


@pytest.mark.parametrize("kind", ["read", "semaphore", "multilock"])
@pytest.mark.parametrize("times", [1, 2], ids=["once", "twice"])
async def test_cancellation_at_every_turn(aclient, kind, times):
    async def cycle(it):
        async with it:
            pass

    async def attempt(name, nth, lag):
        it, blocker = handle(aclient, kind, name, fair=True), obstacle(aclient, kind, name)
        victim, over = Saboteur(cycle(it), nth, lag, times), asyncio.Event()

        async def live_on():
            await survive(victim)
            assert not it.owned()
            await over.wait()  # So only a real clean-up frees it.

        async with asyncio.TaskGroup() as group:
            async with blocker:
                group.create_task(live_on())
                while not victim.over and not await blocker.queue_length():
                    pass
            await until(lambda: victim.over)
            for probe in (it.queue_length, it.locked):
                await until(probe, 0)
            over.set()
        return victim.reached

    await every_turn(attempt)
