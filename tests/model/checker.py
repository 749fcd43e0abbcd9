"""What has to be true after every step. It keeps its own account of who arrived when."""

import functools
import itertools
import json

from dlock._state.entry import HELD

STARVING = 0.05
PROMPT = 0.03  # how long a calm world may leave a free lock to its waiters

_parse = functools.lru_cache(1024)(json.loads)


def read(fields):
    """The state and the other records of a hash, by the format in docs/internals.md."""
    records = {field.decode(): _parse(text) for field, text in fields.items()}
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
    walked, before, id = [], None, header.get("head")
    while id:
        assert id not in walked, "the list has a loop"
        assert entries[id].get("prev") == before, "a back link is wrong"
        walked.append(before := id)
        id = entries[id].get("next")
    assert (header.get("tail"), header["length"]) == (before, len(walked)), "the header is wrong"
    members = [e for e in entries.values() if e["role"] == "wait" and e.get("list") == name]
    by_ticket = [entry["id"] for entry in sorted(members, key=lambda e: int(e["ticket"]))]
    assert walked == by_ticket, "the list is not its waiters in ticket order"


class Name:
    """One name's history in Redis."""

    def __init__(self, checker, key):
        self._checker, self._world, self._key = checker, checker.world, key
        self._entries, self._arrivals, self._numbers = {}, {}, itertools.count()
        self._token, self._head, self.neglected_since, self._joined = 0, None, None, {}

    def changed(self):
        state, records = read(self._checker.server.hash(self._key))
        entries = {id: record for id, record in records.items() if "role" in record}
        _check_links({"length": 0} | state, None, entries)
        for id in {entry["list"] for entry in entries.values() if "list" in entry}:
            _check_links(records[id], id, entries)
        self._check_counts(state, entries)
        queue = [e for e in entries.values() if e["role"] == "wait" and "list" not in e]
        self._note_arrivals(entries)
        if state.get("kind") in ("lock", "semaphore"):
            self._check_grants(entries, queue, state["kind"])
            idle = queue and not any(entry["role"] == "hold" for entry in entries.values())
            self.neglected_since = (self.neglected_since or self._world.time) if idle else None
        self._head, self._entries = state.get("head"), entries

    def _note_arrivals(self, entries):
        """A ticket is known by when it first showed. A notify issues a new one."""
        for ticket in sorted(int(e["ticket"]) for e in entries.values() if "ticket" in e):
            self._arrivals.setdefault(ticket, next(self._numbers))
        for entry in entries.values():
            self._joined.setdefault(entry.get("stamp"), self._world.time)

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
        before = [entry for entry in self._entries.values() if entry["role"] == "hold"]
        known = {(entry["id"], entry["token"]) for entry in before}
        for entry in sorted(holders, key=lambda entry: int(entry["token"])):
            others = (other for other in [*before, *holders] if other["id"] != entry["id"])
            again = kind == "lock" and any(other["owner"] == entry["owner"] for other in others)
            if (entry["id"], entry["token"]) not in known and not again:
                assert int(entry["token"]) > self._token, "a token did not grow"
                self._check_turn(entry, queue)
            self._token = max(self._token, int(entry["token"]))

    def _check_turn(self, entry, queue):
        arrival = self._arrivals[int(entry["ticket"])]
        # One that had expired, and has come back in this very call, was not there to be passed.
        stays = {(e["id"], e["stamp"]) for e in self._entries.values() if e["role"] == "wait"}
        earlier = (e for e in queue if self._arrivals[int(e["ticket"])] < arrival)
        passed = [e["id"] for e in earlier if (e["id"], e["stamp"]) in stays]
        assert not (passed and entry.get("fair")), "a fair request jumped the queue"
        if self._head in passed:
            assert not self._entries[self._head].get("fair"), "a fair head was overtaken"
            joined = self._joined[self._entries[self._head]["stamp"]]
            assert self._world.time < joined + STARVING + 0.002, "the head starves"


class Checker:
    def __init__(self, world, server, calm):
        self.world, self.server, self._calm = world, server, calm
        self.sessions, self._names, self._tokens = [], {}, {}
        server.after_script, world.after_step = self._after_script, self._after_step

    def _after_script(self, key):
        if key not in self._names:
            self._names[key] = Name(self, key)
        self._names[key].changed()

    def _after_step(self):
        believed = {}
        for session in self.sessions:
            now = session.now()
            for entry in session.table.rows.values():
                if entry.state is HELD and now < entry.deadline and not session.runtime.dead:
                    believed.setdefault(entry.options.key, []).append(entry)
        for key, entries in believed.items():
            self._check_beliefs(key, entries)
        for name in self._names.values() if self._calm else ():
            since = name.neglected_since or self.world.time
            assert self.world.time < since + PROMPT, "a free lock was left to its waiters"
        for session in self.sessions if self._calm else ():
            for entry in session.table.rows.values():
                if entry.is_waiting:
                    record = read(self.server.hash(entry.options.key))[1].get(entry.id.decode(), {})
                    since = record.get("role") == "hold" and record.get("since")
                    assert not since or self.server.ms < since + PROMPT * 1000, (
                        "a grant went untold"
                    )

    def _check_beliefs(self, key, entries):
        options = entries[0].options
        if options.kind == "semaphore":
            assert sum(entry.holds for entry in entries) <= options.limit, (
                "too many permits are valid"
            )
        elif options.kind == "lock" and any(entry.options.mode == "exclusive" for entry in entries):
            assert len({entry.owner for entry in entries}) == 1, "two conflicting grants are valid"
        _, records = read(self.server.hash(key))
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
        return read(self.server.hash(entry.options.key))[1].get(entry.id.decode(), {}).get("count")
