"""What one version has stored, the other reads whole and can carry on with."""

import pytest

import dlock
from support.kinds import census
from support.waiting import BRIEF, LONG, PATIENCE, eventually

# Text that has to be escaped, in a key or in a record.
NAME, OWNER, TEXT = "}na{m}e é\n", 'job "42" %20 \\ é', "two words: 100% 🔒"

SCENES = {}


def scene(holders, waiters):
    """Registers a function that leaves that many holding `NAME` and waiting for it."""
    return lambda fn: SCENES.setdefault(fn.__name__, (fn, (holders, waiters)))


@scene(1, 0)
def thin(client, fair, wait):
    client.lock(NAME, fair=fair).acquire()


@scene(1, 0)
def thin_and_renewed(client, fair, wait):
    lock = client.lock(NAME, fair=fair)
    lock.acquire()
    lock.extend(5 * LONG)


@scene(1, 0)
def reentered(client, fair, wait):
    for _ in range(3):
        client.lock(NAME, fair=fair).acquire()


@scene(1, 2)
def contended(client, fair, wait):
    lock = client.lock(NAME, fair=fair)
    lock.acquire()
    wait(lock.acquire)
    wait(client.lock(NAME, fair=fair, owner=OWNER).acquire)


@scene(1, 0)
def named_owner(client, fair, wait):
    client.lock(NAME, fair=fair, owner=OWNER, renew=False).acquire()


@scene(1, 1)
def released_for_later(client, fair, wait):
    lock = client.lock(NAME, fair=fair)
    lock.acquire()
    lock.release_after(5 * LONG)
    wait(lock.acquire)


@scene(2, 2)
def readers(client, fair, wait):
    rwlock = client.rwlock(NAME, fair=fair)
    rwlock.read.acquire()
    client.rwlock(NAME, fair=fair, owner=OWNER).read.acquire()
    wait(rwlock.write.acquire)
    wait(rwlock.read.acquire)


@scene(2, 1)
def writer_that_reads(client, fair, wait):
    rwlock = client.rwlock(NAME, fair=fair)
    rwlock.write.acquire()
    rwlock.read.acquire()
    wait(rwlock.read.acquire)


@scene(2, 1)
def semaphore(client, fair, wait):
    permits = client.semaphore(NAME, 5, fair=fair)
    permits.acquire(permits=3)
    permits.acquire()
    wait(permits.acquire, permits=2)


@scene(1, 1)
def multilock(client, fair, wait):
    client.multilock([NAME, "a"], fair=fair).acquire()
    wait(client.multilock([NAME, "b"], fair=fair).acquire)


@scene(1, 3)
def conditions(client, fair, wait):
    lock = client.lock(NAME, fair=fair)
    for name in ("default", TEXT, TEXT):
        wait(lambda name=name: lock.acquire() and lock.condition(name).wait())
    lock.acquire()
    lock.condition(TEXT).notify()


@scene(0, 1)
def latch(client, fair, wait):
    client.latch(NAME, 3).count_down()
    wait(client.latch(NAME, 3).wait)


@scene(0, 0)
def open_latch(client, fair, wait):
    client.latch(NAME, 1).count_down()


@scene(0, 2)
def barrier(client, fair, wait):
    wait(client.barrier(NAME, 3).wait)
    wait(client.barrier(NAME, 3).wait)


@scene(0, 0)
def broken_barrier(client, fair, wait):
    client.barrier(NAME, 3).abort()


@scene(1, 1)
def election(client, fair, wait):
    client.election(NAME, TEXT).lead().__enter__()
    wait(client.election(NAME, "next").lead().__enter__)


def assert_same(old, new, later):
    """`new` says all that `old` does. The release read `old` before it, and `later` after it."""
    if isinstance(old, list):
        for each in zip(old, new, later, strict=True):
            assert_same(*each)
    elif isinstance(old, dict):
        for key in old:
            assert_same(old[key], new[key], later[key])
    elif hasattr(old, "__dict__"):
        for field, value in vars(old).items():
            if field in ("age", "oldest_wait"):
                assert value <= getattr(new, field) <= getattr(later, field)
            elif field == "expires_in":
                assert new.expires_in == pytest.approx(value, abs=PATIENCE)
            else:
                assert_same(value, getattr(new, field), getattr(later, field))
    else:
        assert new == old


@pytest.mark.parametrize("name", SCENES)
def test_both_report_the_same(name, one, other, old, client, fair, spawn):
    def waiting():
        return census(one, NAME)[1] if one.info(NAME) else 0

    def wait(fn, **options):
        before = waiting()
        spawn(fn, **options)
        eventually(waiting, before + 1)

    build, expected = SCENES[name]
    build(one, fair, wait)
    assert census(other, NAME) == expected
    assert_same(old.info(NAME), client.info(NAME), old.info(NAME))
    assert_same(old.infos(), client.infos(), old.infos())


DETACHED = {
    "lock": lambda client, **options: client.lock(NAME, **options),
    "read": lambda client, **options: client.rwlock(NAME, **options).read,
    "semaphore": lambda client, **options: client.semaphore(NAME, 1, **options),
    "multilock": lambda client, **options: client.multilock([NAME, "a"], **options),
}


@pytest.mark.parametrize("kind", DETACHED)
def test_a_detached_hold_is_extended_and_released_by_the_other(kind, one, other):
    DETACHED[kind](one, owner=OWNER, renew=False).acquire()
    (stored,) = one.info(NAME).holders
    one.close()

    with pytest.raises(dlock.NotOwnerError):
        DETACHED[kind](other, owner="someone else").release()
    heir = DETACHED[kind](other, owner=OWNER, renew=False)
    heir.extend(5 * LONG)
    (holder,) = other.info(NAME).holders
    assert (holder.id, holder.owner, holder.token) == (stored.id, OWNER, stored.token)
    assert holder.expires_in > 4 * LONG
    heir.release()
    assert not any(info.holders for info in other.infos())


def test_a_named_owner_reenters_its_hold_from_the_other(one, other):
    first, second = (client.lock(NAME, owner=OWNER) for client in (one, other))
    with first as grant:
        assert second.acquire(blocking=False)
        assert second.token == grant.token
    assert not one.lock(NAME).acquire(blocking=False)
    second.release()
    assert not first.locked()


def test_tokens_go_on_rising(one, other, fair):
    tokens = []
    for client in (one, other) * 3:
        with client.lock(NAME, fair=fair) as grant:
            tokens.append(grant.token)
    assert tokens == sorted(set(tokens))


@pytest.mark.parametrize("owner", [None, OWNER], ids=["thin", "inflated"])
def test_the_others_lease_runs_out(one, other, spawn, owner):
    one.lock(NAME, owner=owner, renew=False, lease=BRIEF).acquire()
    assert spawn(other.lock(NAME).acquire).result()


def test_a_name_keeps_its_kind(one, other):
    with one.semaphore(NAME, 2), pytest.raises(dlock.ConflictError):
        other.lock(NAME).acquire(blocking=False)
