"""What has to be true after every step."""

import collections
import functools
import json

from dlock._state.entry import HELD, WAITING

from .order import Order
from .progress import Progress
from .records import walk
from .shares import Shares

_parse = functools.lru_cache(1024)(json.loads)


def read(fields):
    """The state and the other records of a hash, by docs/reference/stored-format.md."""
    records = {id.decode(): _parse(text) for id, text in fields.items() if id[:8] != b"payload:"}
    state = records.pop("state", {})
    if "id" in state:
        return state, records
    full = {"live": 0, "length": 0} | state.get("rest", {})
    if take := state.get("thin"):
        token = state["last"]
        numbers = {"token": token, "stamp": token, "ticket": token}
        deadline = int(token) // 1000 + take["lease"]
        entry = take["entry"] | numbers | {"id": take["id"], "role": "hold", "deadline": deadline}
        assert take["id"] not in records, "an entry is stored twice"
        records[take["id"]] = entry
        full |= {"live": full["live"] + 1, "held": entry["count"], "kind": "lock", "due": 0}
    return full, records


def _holds(entry):
    return entry["count"] - entry.get("taken", 0)


def _check_links(header, name, entries):
    members = [e for e in entries.values() if e["role"] == "wait" and e.get("list") == name]
    by_ticket = [entry["id"] for entry in sorted(members, key=lambda e: int(e["ticket"]))]
    assert walk(header, entries) == by_ticket, "the list is not its waiters in ticket order"


class Name:
    """One name's history in Redis."""

    def __init__(self, world, server, sessions, scheduled):
        self.entries, self._token, self._head = {}, 0, None
        self._released = set()  # the ids of entries
        self._order = Order(world, server, sessions)
        self.shares = Shares(world, server, sessions) if scheduled else None
        self.progress = self.shares or Progress(world, server, sessions)

    def changed(self, fields, request, reply):
        state, records = read(fields)
        entries = {id: record for id, record in records.items() if "role" in record}
        if self.shares and fields:
            entries = {id: e for id, e in entries.items() if not id.startswith(("key:", "job:"))}
            payloads = {id[8:].decode() for id in fields if id[:8] == b"payload:"}
            self.shares.audit(state, records, entries, payloads, request, reply)
        if state.get("kind") != "gate":  # its waiters are in the keys' lines
            _check_links({"length": 0} | state, None, entries)
        for id in {entry["list"] for entry in entries.values() if "list" in entry}:
            _check_links(records[id], id, entries)
        self._check_counts(state, entries)
        self._check_late_copies(entries, request)
        queue = [e for e in entries.values() if e["role"] == "wait" and "list" not in e]
        self._order.note(self.entries, entries)
        if state.get("kind") in ("lock", "semaphore"):
            self._check_grants(entries, queue, state["kind"])
        self.progress.changed(state, entries, request["id"], reply)
        self._head, self.entries = state.get("head"), entries

    def _check_late_copies(self, entries, request):
        id = request["id"]
        if id in self._released and id in entries and entries[id]["role"] != "done":
            assert self.entries.get(id, {}).get("stamp") == entries[id]["stamp"], (
                "an acquire ran after its release"
            )
        self._released |= {one["id"] for one in request.get("updates", ()) if not one["count"]}

    def _check_counts(self, state, entries):
        assert state.get("live", 0) == sum(e["role"] != "done" for e in entries.values())
        if entries and "cursor" not in state:
            assert state["due"] <= min(e["deadline"] for e in entries.values()), "due is too late"
        if state.get("kind") in ("lock", "semaphore"):
            held = sum(_holds(entry) for entry in entries.values() if entry["role"] == "hold")
            counted = sum(state.get(field, 0) for field in ("held", "readers", "lingering"))
            assert held == counted, "holds are miscounted"

    def _check_grants(self, entries, queue, kind):
        holders = [entry for entry in entries.values() if entry["role"] == "hold"]
        before = [entry for entry in self.entries.values() if entry["role"] == "hold"]
        known = {(entry["id"], entry["token"]) for entry in before}
        for entry in sorted(holders, key=lambda entry: int(entry["token"])):
            others = (other for other in [*before, *holders] if other["id"] != entry["id"])
            again = kind == "lock" and any(other["owner"] == entry["owner"] for other in others)
            if (entry["id"], entry["token"]) not in known and not again:
                assert int(entry["token"]) > self._token, "a token did not grow"
                self._order.check_turn(entry, queue, self.entries, self._head)
            self._token = max(self._token, int(entry["token"]))


class Checker:
    def __init__(self, world, server, scheduled):
        self.world, self.server = world, server
        self.sessions, self._tokens = {}, {}
        self._names = collections.defaultdict(lambda: Name(world, server, self.sessions, scheduled))
        world.before_step, world.after_step = self._before_step, self._after_step

    def after_script(self, key, request, reply):
        name = self._names[key]
        name.changed(self.server.hash(key), request, reply)
        has_data = bool(name.shares) and name.shares.has_data()
        assert has_data or not self.server.is_persistent(key), "a key was left without an expiry"
        assert self.server.is_persistent(key) or not has_data, "jobs or stored limits may expire"

    def has_stored_limits(self):
        return any(name.shares.limits.are_stored() for name in self._names.values())

    def review(self):
        for name in self._names.values():
            name.progress.review()

    def _before_step(self):
        """Time has passed, and the step may be the very one that comes too late."""
        for session in self.sessions.values():
            for tracked in session.table.entries.values():
                if tracked.state in WAITING:
                    self._names[tracked.options.key].progress.check(tracked, session.runtime.faults)

    def _after_step(self):
        believed = {}
        for session in self.sessions.values():
            now = session.now()
            for entry in session.table.entries.values():
                if entry.state is HELD and now < entry.deadline and not session.runtime.dead:
                    believed.setdefault(entry.options.key, []).append(entry)
        for key, entries in believed.items():
            self._check_beliefs(key, entries)

    def _check_beliefs(self, key, entries):
        options = entries[0].options
        if options.kind == "semaphore":
            assert sum(entry.holds for entry in entries) <= options.limit, (
                "too many permits are valid"
            )
        elif options.kind == "lock" and any(entry.options.mode == "exclusive" for entry in entries):
            assert len({entry.owner for entry in entries}) == 1, "two conflicting grants are valid"
        elif options.kind == "jobs":
            # One whose job was claimed at its own wish hears of that a moment later.
            entries = [e for e in entries if e.token not in self._names[key].shares.passed_on]
            jobs = {entry.attachment.partition(b" ")[0] for entry in entries}
            assert len(jobs) == len(entries), "a job has two valid grants"
        records = self._names[key].entries if self.server.hash(key) else {}
        for entry in entries:
            record = records.get(entry.id.decode(), {})
            backed = record.get("role") == "hold" and record["deadline"] > self.server.ms
            assert backed, "a grant is valid that Redis does not have"
            assert int(record["token"]) == entry.token, "a grant has the wrong token"

    def granted(self, grant, exclusive):
        """An exclusive grant has reached its caller after all with lower tokens, and no other."""
        if exclusive:
            assert grant.token >= self._tokens.get(grant.name, 0), "a token went back"
        self._tokens[grant.name] = max(grant.token, self._tokens.get(grant.name, 0))

    def count_in_redis(self, entry):
        return self._names[entry.options.key].entries.get(entry.id.decode(), {}).get("count")
