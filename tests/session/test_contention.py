"""Many threads that share one client. `make test-free-threaded` runs this without the GIL."""

import collections
import contextlib
import logging
import random
import sys
import sysconfig
import threading
import time
from concurrent import futures

import pytest

from support.kinds import census
from support.waiting import PATIENCE

FREE_THREADED = bool(sysconfig.get_config_var("Py_GIL_DISABLED"))
THREADS, PERMITS = 24, 3
# For each thread. The races of a free-threaded build are narrow, so there the tests run longer.
CYCLES, ROUNDS = (150, 200) if FREE_THREADED else (50, 50)
WHOLE_RUN = 8 * PATIENCE

pytestmark = [
    pytest.mark.threads,
    pytest.mark.timeout(WHOLE_RUN + PATIENCE),
    pytest.mark.filterwarnings("error::pytest.PytestUnhandledThreadExceptionWarning"),
    pytest.mark.filterwarnings("error::pytest.PytestUnraisableExceptionWarning"),
]


@pytest.fixture(autouse=True)
def _threads_interleave():
    """A GIL changes hands as often as it can. A free-threaded build must not have turned one on."""
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    yield
    sys.setswitchinterval(interval)
    if FREE_THREADED:
        assert not sys._is_gil_enabled()


class Resources:
    """What the locks guard. Each resource checks that it has no more users than it has room for."""

    def __init__(self):
        self._mutex, self._used = threading.Lock(), collections.Counter()
        self.tokens = collections.defaultdict(list)

    @contextlib.contextmanager
    def use(self, name, *, share=1, room=1):
        with self._mutex:
            self._used[name] += share
            assert self._used[name] <= room, f"too many holders of {name}"
        time.sleep(0.0002)
        yield
        with self._mutex:
            self._used[name] -= share


class Visitor:
    """One thread's visits, with a method for each kind of synchronizer."""

    def __init__(self, client, resources, seed):
        self.client, self.resources, self.random = client, resources, random.Random(seed)

    def run(self):
        kinds = [self.lock, self.impatient, self.rwlock, self.semaphore, self.multilock]
        kinds += [self.gate, self.job, self.condition]
        for _ in range(ROUNDS):
            self.random.choice(kinds)(fair=self.random.random() < 0.5)

    def lock(self, fair):
        lock = self.client.lock(name := self.random.choice("ab"), fair=fair)
        with lock as grant, self.resources.use(name), lock:
            self.resources.tokens[name].append(grant.token)
            lock.extend()
            assert (lock.hold_count, grant.valid) == (2, True)

    def impatient(self, fair):
        lock = self.client.lock("a", fair=fair)
        if lock.acquire(timeout=self.random.random() / 100):
            with self.resources.use("a"):
                self.resources.tokens["a"].append(lock.token)
            lock.release()

    def multilock(self, fair):
        both = self.client.multilock(["a", "b"], fair=fair)
        with both, self.resources.use("a"), self.resources.use("b"):
            pass

    def rwlock(self, fair):
        rwlock = self.client.rwlock("rwlock", fair=fair)
        side, share = self.random.choice([(rwlock.read, 1), (rwlock.write, THREADS)])
        with side, self.resources.use("rwlock", share=share, room=THREADS):
            pass

    def semaphore(self, fair):
        count = self.random.randint(1, PERMITS)
        hold = self.client.semaphore("semaphore", PERMITS, fair=fair).hold(permits=count)
        with hold, self.resources.use("semaphore", share=count, room=PERMITS):
            pass

    def gate(self, fair):
        key = self.random.choice("wxyz")
        hold = self.client.gate("gate", PERMITS, per_key=1).hold(key=key)
        with hold, self.resources.use("gate", room=PERMITS), self.resources.use(f"key {key}"):
            pass

    def job(self, fair):
        jobs = self.client.jobs("jobs", PERMITS)
        jobs.submit("payload")
        with jobs.take() as job, self.resources.use("jobs", room=PERMITS):
            assert (job.payload, job.attempt) == ("payload", 1)

    def condition(self, fair):
        with (condition := self.client.lock("condition", fair=fair).condition()):
            condition.notify()
            condition.wait(0.005)
            with self.resources.use("condition"):
                pass


@pytest.fixture
def in_every_thread(spawn, caplog):
    """`in_every_thread(fn)` calls `fn(n)` in thread n. None may raise, warn or get stuck."""

    def run(fn):
        calls = [spawn(fn, n) for n in range(THREADS)]
        ended = futures.wait(calls, WHOLE_RUN, futures.FIRST_EXCEPTION).done
        for call in ended:
            call.result()
        assert len(ended) == THREADS, "some threads are stuck"
        assert [record for record in caplog.records if record.levelno >= logging.WARNING] == []

    return run


@pytest.mark.parametrize("names", [THREADS, 4], ids=["uncontended", "contended"])
def test_quick_cycles_exclude_and_nothing_fails(client, in_every_thread, names):
    """With no pause in the holds, the threads meet most often inside the client itself."""
    inside = [threading.Lock() for _ in range(names)]

    def cycle(n):
        lock, witness = client.lock(str(n % names), fair=n < THREADS / 2), inside[n % names]
        for _ in range(CYCLES):
            with lock:
                assert witness.acquire(blocking=False), "two holders"
                assert lock.locked()
                witness.release()

    in_every_thread(cycle)
    assert not any(info.holders or info.waiters for info in client.infos())


def test_every_kind_excludes_and_nothing_fails(client, in_every_thread):
    resources = Resources()
    in_every_thread(lambda seed: Visitor(client, resources, seed).run())
    for name in "ab":
        assert resources.tokens[name] == sorted(set(resources.tokens[name])) != []
    for name in ("a", "b", "rwlock", "semaphore", "gate", "jobs", "condition"):
        assert census(client, name) == (0, 0)
    assert client.jobs("jobs", PERMITS).queue_length() == 0
