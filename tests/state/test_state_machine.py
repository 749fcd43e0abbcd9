"""The state machine by itself, under any order of events, however late, repeated or wrong."""

import ast
import math
import re
from pathlib import Path

from hypothesis import settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import dlock
from dlock._protocol.options import Arguments, Defaults
from dlock._protocol.replies import ASIDE, DONE, GONE, HOLD, WAIT, Status
from dlock._state.entry import (
    ENDED,
    FINAL,
    HELD,
    LEAVING,
    LOST,
    QUEUED,
    RELEASED_ELSEWHERE,
    RELEASING,
    REMOVING,
    REQUESTING,
    SUSPENDED,
    TRANSITIONS,
    UNRELEASED,
    WAITING,
    Entry,
    Loss,
    State,
)

LEASE = 3.0

# Written out again, so that a change to the table in the code is made on purpose. One call can make
# two steps: a release of an entry that Redis is known not to have ends it at once.
NEXT = {
    REQUESTING: {QUEUED, HELD, LOST, RELEASING, ENDED},
    QUEUED: {REQUESTING, HELD, LOST, RELEASING},
    HELD: {SUSPENDED, LOST, RELEASING, RELEASED_ELSEWHERE},
    SUSPENDED: {HELD, RELEASING, ENDED},
    LOST: {REMOVING, RELEASING, ENDED},
    REMOVING: {RELEASING, LOST},
    RELEASING: {ENDED},
    RELEASED_ELSEWHERE: set(),
    ENDED: set(),
}


def status(role, stamp):
    return Status(b"c.1 %b %d 1 %d 0 0" % (role, stamp, stamp + 100))


# Few stamps, so that they often match, and grants most of all.
statuses = st.builds(
    status, st.sampled_from([HOLD, HOLD, HOLD, WAIT, WAIT, ASIDE, DONE, GONE]), st.integers(1, 2)
)


class Life(RuleBasedStateMachine):
    @initialize(renew=st.booleans())
    def open(self, renew):
        options = Defaults("test", LEASE).options("name", "lock", Arguments(renew=renew))
        self.entry = Entry(b"c.1", options, b"owner", b"host 1 thread", 1)
        self.waiter = Entry(b"c.2", options, b"owner", b"host 1 thread", 0)
        self.now, self.before = 100.0, REQUESTING
        self.asked = None  # when the request that awaits its reply was sent
        self.renewals = []
        self.promised = {}  # by stamp: until when Redis has said that it keeps the entry
        self.granted = set()  # the stamps for which a grant has come
        self.was_lost = False

    def told(self, status, sent=None, lease=LEASE):
        if status.role == HOLD:
            self.granted.add(status.stamp)
        if sent and status.role in (HOLD, WAIT, ASIDE):
            self.promised[status.stamp] = max(self.promised.get(status.stamp, 0), sent + lease)

    @rule(seconds=st.sampled_from([0.01, 0.5, 1.1, 2.98, 4]))
    def time_passes(self, seconds):
        self.now += seconds

    @precondition(lambda self: not self.asked and self.entry.state in WAITING)
    @rule()
    def request(self):
        self.entry.ask()
        self.asked = self.now

    @precondition(lambda self: self.asked)
    @rule(status=statuses, unanswered=st.integers(0, 1))
    def reply(self, status, unanswered):
        self.told(status, self.asked)
        self.entry.count_unanswered(unanswered)
        self.entry.on_reply(status, self.asked, self.now)
        self.asked = None
        if self.before is REQUESTING and self.entry.state is HELD:
            assert self.now < self.entry.deadline

    @rule(status=statuses)
    def message(self, status):
        self.told(status)
        self.entry.on_message(status)
        if self.before is HELD and status.role == GONE and status.stamp == self.entry.stamp:
            assert self.entry.state is LOST

    @precondition(lambda self: self.entry.message)
    @rule()
    def claim(self):
        self.entry.accept_message(self.now)
        if self.before is QUEUED and self.entry.state is HELD:
            assert self.now < self.entry.deadline

    @rule()
    def background_pass(self):
        entry = self.entry
        entry.tick(self.now)
        assert entry.state is not HELD or self.now < entry.deadline
        if self.now >= entry.send_at:
            entry.schedule_next_send(self.now)
            if entry.state in LEAVING:
                entry.on_release_sent(self.now)
            else:
                self.renewals.append((entry.renewal(), self.now))
        assert entry.due > self.now, "the pass would come back at once, for ever"

    @precondition(lambda self: self.renewals)
    @rule(status=statuses, which=st.integers(0, 9))
    def renewal_reply(self, status, which):
        renewal, sent = self.renewals.pop(which % len(self.renewals))
        self.told(status, sent, renewal.lease)
        late = self.entry.state is HELD and self.now >= self.entry.deadline
        self.entry.on_renewal(renewal, status, sent, self.now)
        assert not (late and self.now < self.entry.deadline), "a hold came back"

    @rule()
    def messages_were_lost(self):
        self.entry.check_by(self.now)

    @precondition(lambda self: self.entry.state is HELD)
    @rule()
    def reenter(self):
        self.entry.reenter()

    @precondition(lambda self: self.entry.state in UNRELEASED)
    @rule()
    def release(self):
        holds = self.entry.holds
        self.entry.release(1, self.now)
        assert self.entry.holds == holds - 1
        assert (self.entry.state in UNRELEASED) == (holds > 1)

    @precondition(lambda self: self.now > 102)
    @rule(lost=st.booleans())
    def give_up(self, lost):
        entry = self.entry
        may_be_in_redis = entry.state not in FINAL and (entry.stamp or entry.unanswered)
        if lost:
            entry.lose(Loss.CLOSED)
            self.check()
            entry.remove(self.now)
        if not (lost and entry.state in UNRELEASED):
            entry.release_all(self.now)
        assert (entry.state in LEAVING) == bool(may_be_in_redis)

    @precondition(lambda self: self.entry.state in LEAVING)
    @rule(answered=st.booleans())
    def release_ends(self, answered):
        self.entry.on_gone() if answered else self.entry.on_release_failed(self.now + 0.1)

    @precondition(lambda self: self.entry.state in (HELD, SUSPENDED))
    @rule()
    def condition(self):
        if self.entry.state is HELD:
            self.entry.suspend(self.waiter)
            assert self.waiter.count == self.entry.holds
        else:
            self.entry.resume(self.waiter, self.now)
            assert self.waiter.count == 0

    @invariant()
    def check(self):
        entry = self.entry
        assert entry.state is self.before or entry.state in NEXT[self.before]
        self.before, self.was_lost = entry.state, self.was_lost or bool(entry.loss)
        if entry.state is HELD:
            assert entry.stamp in self.granted, "held without a grant for this stay"
            assert entry.token == int(entry.stamp) + 100
            assert entry.deadline < self.promised[entry.stamp], "it outlasts Redis's promise"
            assert not self.was_lost
            assert entry.holds > 0
        if entry.state in (HELD, QUEUED, *LEAVING):
            assert entry.due < math.inf, "nothing would ever look after it"
        if entry.state in (REQUESTING, SUSPENDED, LOST, *FINAL):
            assert entry.send_at == math.inf
        if entry.state in (LOST, REMOVING):
            assert entry.holds > 0
            assert entry.loss
        if entry.state in (RELEASING, RELEASED_ELSEWHERE):
            assert entry.holds == 0


TestLife = Life.TestCase
TestLife.settings = settings(
    max_examples=300, stateful_step_count=40, derandomize=True, deadline=None, database=None
)


def test_the_table_has_every_state():
    assert set(NEXT) == set(TRANSITIONS) == set(State)
    for state, events in TRANSITIONS.items():
        assert set(events.values()) - {state} <= NEXT[state]


def test_the_docs_quote_the_table():
    page = (Path(__file__).parents[2] / "docs" / "concepts" / "internals.md").read_text()
    for state, events in TRANSITIONS.items():
        cells = "; ".join(f"{event} → `{after.name}`" for event, after in events.items())
        assert re.search(
            rf"^\| `{state.name}` \|[^|]+\| {cells or 'none'} \|$", page, re.MULTILINE
        ), state


def test_nothing_else_assigns_to_an_entry():
    package, found = Path(dlock.__file__).parent, []
    for path in (
        p
        for folder in ("_session", "_primitives", "_owners", "_api")
        for p in (package / folder).rglob("*.py")
    ):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Attribute) and not isinstance(node.ctx, ast.Load):
                target = ast.unparse(node.value)
                if node.attr in Entry.__slots__ and target.split(".")[0] not in ("self", "options"):
                    found.append(f"{path.name}: {target}.{node.attr}")
    assert found == []


def test_only_the_session_and_a_release_that_has_to_choose_take_the_mutex():
    package = Path(dlock.__file__).parent
    users = [path for path in package.rglob("*.py") if ".mutex" in path.read_text()]
    assert [path.name for path in users if path.parent.name != "_session"] == ["owned.py"]
