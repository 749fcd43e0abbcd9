"""Runs the database recipe of docs/how-to/fencing.md, taken from the page itself."""

import contextlib
import itertools
import re
import signal
import types
from pathlib import Path

from psycopg.pq import TransactionStatus

PAGE = Path(__file__).parents[2] / "docs" / "how-to" / "fencing.md"

# A slow machine must not set off the guide's time limits, so most tests lift them.
NO_LIMITS = {"timeout=3s": "timeout=0", "timeout=5s": "timeout=0", "max_hold=30": "max_hold=None"}


def code(language):
    section = PAGE.read_text().partition("\n## In the same Redis")[0]
    return "\n".join(re.findall(rf"^```{language}\n(.*?)^```", section, re.DOTALL | re.MULTILINE))


def load(client, settings=NO_LIMITS, fence_first=True):
    """The guide's code as a module that uses `client`. `settings` maps texts to replacements."""
    source = code("python")
    for old, new in settings.items():
        assert old in source
        source = source.replace(old, new)
    guide = types.ModuleType("guide")
    exec(compile(source, PAGE, "exec"), vars(guide))
    guide.client = client
    if not fence_first:
        _fence_only_the_write(guide)
    return guide


def _fence_only_the_write(guide):
    """Puts in the recipe that the guide warns of."""

    def read(db, account, token):
        return db.execute("SELECT balance FROM account WHERE id = %s", [account]).fetchone()[0]

    def write(db, account, token, change):
        sql = "UPDATE account SET balance = balance + %s, fence = %s WHERE id = %s AND fence <= %s"
        if not db.execute(sql, [change, token, account, token]).rowcount:
            raise guide.Refused(account)

    guide.fence_and_read, guide.write = read, write


class Stepped:
    """A connection that calls `on_step(step)` before each statement, and after a commit."""

    def __init__(self, db, on_step):
        self._db, self._on_step = db, on_step

    def execute(self, sql, values):
        self._on_step(sql)
        return self._db.execute(sql, values)

    @contextlib.contextmanager
    def transaction(self):
        self._on_step("BEGIN")
        with self._db.transaction():
            yield
            self._on_step("COMMIT")
        self._on_step("committed")


def attempt(guide, call, stop_at=None, idle_timeout=None):
    """Makes one attempt at `call`, a function's name and arguments, and says how it ended.

    The process stops itself at step number `stop_at`. The `idle_timeout` is set only then, so that
    it cannot end the transaction at an earlier step.
    """
    numbers = itertools.count()

    def on_step(_):
        if next(numbers) == stop_at:
            if idle_timeout and db.info.transaction_status == TransactionStatus.INTRANS:
                db.execute(f"SET idle_in_transaction_session_timeout = '{idle_timeout}'")
            signal.raise_signal(signal.SIGSTOP)

    with contextlib.closing(guide.connect()) as db:
        try:
            getattr(guide, call[0])(Stepped(db, on_step), *call[1:])
        except (*guide.RETRYABLE, guide.InsufficientFunds) as error:
            return "disconnected" if db.broken else type(error).__name__
    return "paid"
