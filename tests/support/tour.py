"""What has to work on every kind of deployment, and who is present when one is disturbed."""

import contextlib
import functools
import itertools
import subprocess
import sys
import threading
import time

from redis.crc import key_slot

import dlock

from .actors import FLAVORS
from .commands import Commands
from .elections import Watcher
from .waiting import PATIENCE, eventually


def pair(stage, server, **options):
    """A threaded client and an asyncio one."""
    return [stage.connect(server, flavor=flavor, **options) for flavor in FLAVORS]


def key_of(namespace, name):
    return f"{namespace}:{{{name}}}"


@functools.cache
def slot_mates(name, count=8):
    """Names whose keys are in the same hash slot as this one's."""
    slot, names = key_slot(name.encode()), (f"{name}-{n}" for n in itertools.count())
    return list(itertools.islice((n for n in names if key_slot(n.encode()) == slot), count))


def hand_over(stage, held, wanted):
    """Has one owner wait for another, so that it takes a wake-up to get through."""
    assert held.acquire(timeout=PATIENCE)
    token, actor = held.token, stage.actor()
    waiter = actor.start(wanted.acquire)
    eventually(lambda: waiter.done() or held.queue_length())
    assert not waiter.done(), waiter.result()
    held.release()
    assert waiter.result()
    assert actor(lambda: wanted.token) > token
    actor(wanted.release)


def every_synchronizer(stage, clients):
    for n, (one, other) in enumerate(itertools.permutations(clients)):
        for fair in (True, False):
            hand_over(stage, one.lock("lock", fair=fair), other.lock("lock", fair=fair))
        hand_over(stage, one.rwlock("rw").write, other.rwlock("rw").read)
        hand_over(stage, one.semaphore("permits", 1), other.semaphore("permits", 1))
        _condition(stage, one, other)
        _latch_and_barrier(stage, one, other, f"latch-{n}")
        _election(stage, one, other, f"election-{n}")
        hand_over(stage, one.gate("gate", 1), other.gate("gate", 1))
        _jobs(stage, one.jobs("jobs", 1), other.jobs("jobs", 1))
        with one.multilock(["a", "b", "c"]):  # in three shards, if there are three
            assert not any(other.lock(name).acquire(blocking=False) for name in "abc")
        with one.lock("lock"), one.lock("lock"):
            one.lock("lock").extend()
        job = f"job-{n}"
        assert one.lock(job, owner="job", renew=False).acquire()
        other.lock(job, owner="job", renew=False).release()
        assert not other.lock(job).locked()


def _condition(stage, one, other):
    def wait():
        with (condition := other.lock("monitor").condition()):
            return condition.wait()

    waiter, condition = stage.spawn(wait), one.lock("monitor").condition()
    eventually(condition.queue_length, 1)
    with condition:
        condition.notify()
    assert waiter.result()


def _latch_and_barrier(stage, one, other, latch):
    waiter = stage.spawn(other.latch(latch, 1).wait)
    eventually(lambda: (info := one.info(latch)) and info.waiters)
    assert one.latch(latch, 1).count_down() == 0
    assert waiter.result()
    party = stage.spawn(other.barrier("barrier", 2).wait)
    assert {one.barrier("barrier", 2).wait(PATIENCE), party.result()} == {0, 1}


def _jobs(stage, one, other):
    def work():
        with other.take(PATIENCE) as job:
            return job.payload

    worker = stage.spawn(work)
    eventually(lambda: one.info().waiters)
    one.submit(b"payload", key="tenant")
    assert worker.result() == b"payload"


def _election(stage, one, other, name):
    watcher = Watcher(stage, other.election(name))
    eventually(watcher.values, [None])
    with one.election(name, "blue").lead():
        eventually(watcher.values, [None, "blue"])
    eventually(watcher.values, [None, "blue", None])


def every_command(stage, url, namespace):
    cli, client = Commands(url, namespace), stage.connect(url, flavor="threads")
    names = ["cli-a", "cli-b", "cli-c", "cli-d"]
    for name in names:
        client.lock(name).acquire()
    assert [info["name"] for info in cli.json("ls", "cli-*")] == names
    assert sorted(info["name"] for info in cli.json("top", "cli-*")) == names
    assert cli.json("show", "cli-a")["holders"][0]["token"] == client.lock("cli-a").token
    cli("deadlocks")
    report = cli.json("doctor")
    assert report["ok"]
    argv = cli.argv("run", "cli-a", "--", sys.executable, "-c", "print('ran')")
    with subprocess.Popen(argv, stdout=subprocess.PIPE) as run:
        try:
            queued = client.lock("cli-a").queue_length
            # Starting Python takes long on a busy machine.
            eventually(lambda: queued() or run.poll() is not None, within=2 * PATIENCE)
            assert run.poll() is None
            cli("break", "-y", "cli-a")
            assert (run.communicate(timeout=PATIENCE)[0], run.returncode) == (b"ran\n", 0)
        finally:
            run.kill()
    return report["servers"]


def demo(url, namespace):
    argv = Commands(url, namespace).argv("demo")
    done = subprocess.run(argv, capture_output=True, text=True, check=False)
    assert (done.returncode, done.stderr) == (0, "")
    assert "exact" in done.stdout
    return done.stdout


class Bystanders:
    """A holder, a waiter and a watcher of each flavor, all in the hash slot of `name`.

    Their leases are long, so they send nothing unless they notice that something has happened.
    """

    def __init__(self, stage, server, name="name"):
        self._clients, names = pair(stage, server), iter(slot_mates(name))
        self._locks, self._elections = [], []
        for one, other in itertools.permutations(self._clients):
            (lock := one.lock(next(names), fair=True)).acquire()
            wanted = other.lock(lock.name, fair=True)
            waiter = stage.spawn(lambda wanted=wanted: wanted.acquire() and wanted.token)
            eventually(lock.queue_length, 1)
            self._locks.append((lock, waiter))
            watcher = Watcher(stage, other.election(election := next(names)))
            eventually(watcher.values, [None])
            self._elections.append((one.election(election, "blue"), watcher))

    def carry_on(self):
        """The holds have survived, and wake-ups arrive."""
        for lock, waiter in self._locks:
            lock.extend()
            assert not waiter.done()
            token = lock.token
            lock.release()
            assert waiter.result() > token
        for election, watcher in self._elections:
            with election.lead():
                eventually(watcher.values, [None, "blue"])


class Load:
    """Owners who take one lock in turn, and check that they are alone and that tokens grow."""

    def __init__(self, stage, clients, name, bear=()):
        self.tokens, self.times = [], []
        self._bear, self._inside, self._stop = bear, {}, threading.Event()
        self._runs = [
            stage.spawn(self._run, client.lock(name, fair=fair))
            for client in clients
            for fair in (True, False)
        ]
        self.advance()

    def _run(self, lock):
        while not self._stop.is_set():
            with contextlib.suppress(*self._bear), lock as grant:
                self._inside[me := object()] = grant
                others = [other for who, other in self._inside.copy().items() if who is not me]
                assert not (any(other.valid for other in others) and grant.valid), "two holders"
                self.tokens.append(grant.token)
                self.times.append(time.monotonic())
                time.sleep(0.005)
                del self._inside[me]

    def advance(self, grants=12, within=PATIENCE):
        goal = len(self.tokens) + grants
        eventually(lambda: len(self.tokens) >= goal or self._failed(), within=within)

    def _failed(self):
        return any(run.result() for run in self._runs if run.done())

    def __enter__(self):
        return self

    def __exit__(self, kind, *_):
        self._stop.set()
        if kind is None:
            for run in self._runs:
                run.result()
            assert self.tokens == sorted(set(self.tokens))
            stall = max(b - a for a, b in itertools.pairwise(self.times))
            print(f"{len(self.tokens)} grants; the longest stall was {stall:.2f} s")


def assert_refused(stage, locks, match=None):
    """Each of the locks, tried at the same time, is unavailable."""

    def attempt(lock):
        try:
            return f"acquire gave {lock.acquire(timeout=0.1)}"
        except dlock.UnavailableError as error:
            return None if not match or match in str(error) else str(error)

    attempts = [stage.spawn(attempt, lock) for lock in locks]
    surprises = [surprise for one in attempts if (surprise := one.result())]
    assert not surprises, surprises
