"""The fencing guide's recipe, on a real PostgreSQL, with a holder that stops at each step.

Account 2 has 100, and two holders each try to take 80 from it. Only one of them may succeed.
"""

import contextlib
import os
import threading

import psycopg
import pytest

from project.fencing_guide import NO_LIMITS, Stepped, attempt, code, load
from support.postgres import Postgres, programs
from support.waiting import LONG, STARTUP, STEADY, eventually

pytestmark = [
    pytest.mark.threads,
    pytest.mark.xdist_group("postgres"),
    pytest.mark.timeout(4 * STARTUP),
    # .ci/run sets DLOCK_TEST_POSTGRES, so these tests cannot be skipped there.
    pytest.mark.skipif(not programs(), reason="PostgreSQL is not installed"),
]

WITHDRAWAL = ("withdraw", "first", 2, 80)
# This credits account 1 before it debits account 2, so a refusal has something to undo.
TRANSFER = ("transfer", "first", 2, 1, 80)
SECOND = ("transfer", "second", 2, 3, 80)

# The balances of accounts 1 to 3, and the payments, after one of those calls alone
AFTER = {
    WITHDRAWAL: ([0, 20, 0], ["first"]),
    TRANSFER: ([80, 20, 0], ["first"]),
    SECOND: ([0, 20, 80], ["second"]),
}

each_call = pytest.mark.parametrize("call", [WITHDRAWAL, TRANSFER], ids=lambda call: call[0])


class Bank:
    """The guide's tables, as an onlooker sees them."""

    def __init__(self, db):
        self.db = db
        db.execute(code("sql"))

    def reset(self):
        self.db.execute("DELETE FROM payment; DELETE FROM account")
        self.db.execute("INSERT INTO account (id, balance) VALUES (1, 0), (2, 100), (3, 0)")

    def _column(self, sql):
        return [value for (value,) in self.db.execute(sql)]

    def state(self):
        balances = self._column("SELECT balance FROM account ORDER BY id")
        return balances, self._column("SELECT id FROM payment ORDER BY id")

    def has_waiter(self):
        return bool(self._column("SELECT pid FROM pg_locks WHERE NOT granted"))


@pytest.fixture(scope="module")
def _bank():
    with (
        contextlib.closing(Postgres()) as postgres,
        psycopg.connect(postgres.url, autocommit=True) as db,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("DATABASE_URL", postgres.url)
        yield Bank(db)


@pytest.fixture
def bank(_bank):
    _bank.reset()
    return _bank


@pytest.fixture
def guide(bank, client):
    return load(client)


@pytest.fixture
def start_holder(bank, worker):
    """`start_holder(...)` gives a process with a `guide`, loaded with those arguments."""

    def start(lease=LONG, **arguments):
        holder = worker()
        source = """
            from project.fencing_guide import attempt, load
            guide = load(connect(lease=lease), **arguments)
        """
        holder.start(source, lease=lease, arguments=arguments).result(STARTUP)
        return holder

    return start


def steps_of(guide, bank, call):
    steps = []
    with guide.connect() as db:
        getattr(guide, call[0])(Stepped(db, steps.append), *call[1:])
    assert bank.state() == AFTER[call]
    bank.reset()
    return steps


def run_until_stopped(holder, call, step, idle_timeout=None):
    outcome = holder.start("attempt(guide, *arguments)", arguments=(call, step, idle_timeout))
    eventually(lambda: os.waitpid(holder.pid, os.WUNTRACED | os.WNOHANG)[0])
    return outcome


def end_leases(client):
    """Does at once what the end of a stopped holder's lease would do."""
    for account in (1, 2):
        client.break_lock(f"account:{account}")


def wake_between_read_and_write(guide, bank, spawn, holder, call, step):
    """The first holder wakes once the second has read, or waits for a row. Gives both outcomes."""
    has_read, may_write = threading.Event(), threading.Event()
    guide.approve = lambda _: (has_read.set(), may_write.wait(LONG))
    first = run_until_stopped(holder, call, step)
    end_leases(guide.client)
    second = spawn(attempt, guide, SECOND)
    try:
        eventually(lambda: has_read.is_set() or second.done() or bank.has_waiter())
        holder.resume()
        first.result()
    finally:
        may_write.set()
    return first.result(), second.result()


@each_call
def test_a_holder_wakes_after_the_next_has_finished(call, guide, bank, client, start_holder):
    holder = start_holder()
    for number, step in enumerate(steps_of(guide, bank, call)):
        bank.reset()
        first = run_until_stopped(holder, call, number, idle_timeout="50ms")
        end_leases(client)
        second = attempt(guide, SECOND)
        holder.resume()
        if step == "committed":
            assert (first.result(), second) == ("LockLostError", "InsufficientFunds")
            assert (attempt(guide, call), bank.state()) == ("paid", AFTER[call])
        else:
            assert first.result() in ("Refused", "disconnected"), step
            assert second == "paid", step
            assert (attempt(guide, call), bank.state()) == ("InsufficientFunds", AFTER[SECOND])


@pytest.mark.parametrize(
    ("call", "isolation"),
    [(WITHDRAWAL, "read committed"), (TRANSFER, "read committed"), (TRANSFER, "serializable")],
    ids=["withdraw", "transfer", "transfer-serializable"],
)
def test_a_holder_wakes_while_the_next_works(call, isolation, bank, client, spawn, start_holder):
    option = "-c default_transaction_isolation=" + isolation.replace(" ", r"\\ ")
    settings = NO_LIMITS | {"-c lock_timeout": f"{option} -c lock_timeout"}
    guide, holder = load(client, settings), start_holder(settings=settings)
    steps = steps_of(guide, bank, call)
    last_write = max(number for number, step in enumerate(steps) if "SET balance" in step)
    for number, step in enumerate(steps):
        bank.reset()
        first, second = wake_between_read_and_write(guide, bank, spawn, holder, call, number)
        if number <= last_write:
            # A serializable transaction that has begun does not see the second holder's token.
            has_snapshot = isolation == "serializable" and number == last_write
            refusal = "SerializationFailure" if has_snapshot else "Refused"
            assert (first, second, bank.state()) == (refusal, "paid", AFTER[SECOND]), step
        else:  # the first holder's row lock has kept the second from reading
            if isolation == "serializable" and step != "committed":
                assert second == "SerializationFailure", step
                second = attempt(guide, SECOND)
            assert (first, second) == ("LockLostError", "InsufficientFunds"), step
            assert bank.state() == AFTER[call], step


def test_fencing_only_the_write_spends_twice(bank, client, spawn, start_holder):
    guide, holder = load(client, fence_first=False), start_holder(fence_first=False)
    step = steps_of(guide, bank, WITHDRAWAL).index("BEGIN")
    wake_between_read_and_write(guide, bank, spawn, holder, WITHDRAWAL, step)
    assert bank.state() == ([0, -60, 80], ["first", "second"])


def test_the_guides_own_timeouts_free_a_stopped_holders_rows(guide, bank, client, start_holder):
    holder = start_holder(lease=STEADY, settings={})
    first = run_until_stopped(holder, TRANSFER, steps_of(guide, bank, TRANSFER).index("COMMIT"))
    unchanged = load(client, settings={})
    unchanged.retry(unchanged.transfer, *SECOND[1:])
    holder.resume()
    assert (first.result(), bank.state()) == ("disconnected", AFTER[SECOND])


def test_lock_timeout_ends_the_wait_for_a_row(bank, client):
    guide = load(client, NO_LIMITS | {"timeout=5s": "timeout=50ms"})
    with bank.db.transaction():
        bank.db.execute("SELECT * FROM account FOR UPDATE")
        assert attempt(guide, TRANSFER) == "LockNotAvailable"


@each_call
def test_max_hold_frees_the_accounts_of_a_holder_that_hangs(call, guide, bank, connect, spawn):
    hung = load(connect(), NO_LIMITS | {"max_hold=30": f"max_hold={STEADY}"})
    hangs, wakes = threading.Event(), threading.Event()
    hung.approve = lambda _: (hangs.set(), wakes.wait(LONG))
    first = spawn(attempt, hung, call)
    try:
        eventually(hangs.is_set)
        assert attempt(guide, SECOND) == "paid"
        eventually(lambda: not guide.client.lock("account:1").locked())
    finally:
        wakes.set()
    assert (first.result(), bank.state()) == ("Refused", AFTER[SECOND])


@each_call
@pytest.mark.parametrize("broken_at", ["COMMIT", "committed"])
def test_a_retry_after_an_unknown_commit_pays_once(call, broken_at, guide, bank):
    connections = []

    def operation(db, *arguments):
        def on_step(step):
            if step == broken_at and len(connections) == 1:
                bank.db.execute("SELECT pg_terminate_backend(%s)", [db.info.backend_pid])
                db.execute("SELECT pg_sleep(%s)", [LONG])  # raises as the session ends

        connections.append(db)
        getattr(guide, call[0])(Stepped(db, on_step), *arguments)

    guide.retry(operation, *call[1:])
    assert (len(connections), bank.state()) == (2, AFTER[call])


def test_one_hold_can_pay_twice_with_its_token(guide, bank):
    with guide.client.lock("account:2"):
        guide.retry(guide.withdraw, "a", 2, 30)
        guide.retry(guide.transfer, "b", 2, 1, 30)
    assert bank.state() == ([30, 40, 0], ["a", "b"])


@pytest.mark.parametrize(
    ("call", "error"),
    [
        (("withdraw", "a", 2, -1), ValueError),
        (("transfer", "a", 2, 1, -1), ValueError),
        (("transfer", "a", 2, 1, 10.5), ValueError),
        (("transfer", "a", 2, 2, 1), ValueError),
        (("transfer", "a", 2, 4, 1), LookupError),
    ],
)
def test_a_bad_payment_changes_nothing(call, error, guide, bank):
    with pytest.raises(error):
        attempt(guide, call)
    assert bank.state() == ([0, 100, 0], [])
