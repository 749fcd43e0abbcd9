"""What a gate or a job queue owes. It keeps its own account of the limits, starts and jobs."""

import math

from .progress import EXPIRY, PROMPT, Due, Progress, renewal
from .records import check_records, of_type

SLACK = 1.05  # the rate's starts are counted in slices, which may cost this much


class Limits:
    def __init__(self):
        self.given, self._stored, self._keys = {}, {}, {}
        self._starts = []  # the ms of each, and whether it was made under a rate

    def configure(self, key, limits):
        if key is not None:
            self._keys[key] = self._keys.get(key, {}) | limits if limits else {}
        elif limits:
            self._stored |= limits
        else:
            self._stored, self._keys = {}, {}

    def are_stored(self):
        return bool(self._stored or any(self._keys.values()))

    def _get(self, name, own=None):
        limit = (self.given | self._stored).get(name, -1) if own is None else own
        return math.inf if limit < 0 else limit

    def has_room(self, key, holders):
        per_key = self._get("per_key", self._keys.get(key, {}).get("permits"))
        of_key = sum(holder["key"] == key for holder in holders)
        return len(holders) < self._get("permits") and of_key < per_key

    def start(self, ms):
        count, period = self._get("starts"), self._get("period")
        self._starts.append((ms, count < math.inf))
        recent = sum(counted and ms - when <= period for when, counted in self._starts)
        assert recent <= count, "the rate was exceeded"

    def opens_at(self):
        """The ms by which the rate has to allow a start."""
        if (count := self._get("starts")) > len(self._starts):
            return 0
        return self._starts[-count][0] + self._get("period") * SLACK + 1


class Shares(Progress):
    """Whoever could run is due to. If another gets the permit, that is worked out anew."""

    def __init__(self, world, server, sessions):
        super().__init__(world, server, sessions)
        self.limits = Limits()
        self.passed_on = set()  # the tokens of grants whose job has been claimed
        self._serials, self._jobs, self._keys = {}, {}, set()
        self._heads = {}  # the faults of those who were next, and when they last were

    def audit(self, state, records, entries, payloads, request, reply):
        jobs = of_type(records, "job:")
        waiting = [job for job in jobs.values() if "holder" not in job]
        if state.get("kind") == "gate":
            waiting = [entry for entry in entries.values() if entry["role"] == "wait"]
        self._keys = {item["key"] for item in waiting}
        self._follow(request, reply)
        assert self._jobs.keys() <= jobs.keys(), "a job was lost"
        assert jobs.keys() <= self._jobs.keys(), "a job is there that should not be"
        assert {id: job["key"] for id, job in jobs.items()} == self._jobs, "a job changed its key"
        assert payloads == jobs.keys(), "jobs and payloads do not match"
        check_records(state, records, entries, waiting)
        self._check_starts(entries)
        if head := state.get("head") or (state.get("kind") == "gate" and _head(records)):
            self._heads[self._faults(head)] = max(state.get("stale", 0), state.get("alarm", 0))

    def has_data(self):
        return bool(self._jobs) or self.limits.are_stored()

    def _follow(self, request, reply):
        """Does what the request is to do, once."""
        self.limits.given = request.get("entry", {}).get("limits", self.limits.given)
        for update in request.get("updates", ()):
            entry = self._entries.get(update["id"], {})
            if update.get("finished") and "job" in entry and entry["deadline"] > self._server.ms:
                del self._jobs[entry["job"].removeprefix("job:")]
        if request.get("serial", 0) <= self._serials.get(request["id"], 0) or reply[:1] == b"!":
            return
        self._serials[request["id"]] = request["serial"]
        if "job" not in request:
            self.limits.configure(request.get("key"), request.get("limits"))
        elif "key" in request:
            self._jobs.setdefault(request["job"], request["key"])
        else:
            self._cancel(request["job"], reply.split(b"\n")[0].endswith(b" 1"))

    def _cancel(self, id, removed):
        ends = [e["deadline"] for e in self._entries.values() if e.get("job") == f"job:{id}"]
        if removed:
            assert all(end <= self._server.ms for end in ends), "a running job was cancelled"
            del self._jobs[id]
        else:
            assert ends or id not in self._jobs, "a waiting job was not cancelled"

    def _check_starts(self, entries):
        before = {e["token"]: e for e in self._entries.values() if e["role"] == "hold"}
        holders = [entry for entry in entries.values() if entry["role"] == "hold"]
        for entry in (entry for entry in holders if entry["token"] not in before):
            assert all(int(entry["token"]) > int(old) for old in before), "a token did not grow"
            if "claims" in entry:
                job = before.get(entry["from"], {}).get("job")
                assert job == entry["job"] == f"job:{entry['claims']}", "a claim took another job"
                self.passed_on.add(int(entry["from"]))
            else:
                others = [other for other in holders if other is not entry]
                assert self.limits.has_room(entry["key"], others), "a limit was exceeded"
                self.limits.start(self._server.ms)

    def _could_run(self, entry, holders, when):
        keys = {entry.get("key")}
        if self._state.get("kind") == "jobs":  # the jobs of the dead come back
            keys = self._keys | {holder["key"] for end, holder in holders if end <= when}
        running = [holder for end, holder in holders if end > when]
        return any(self.limits.has_room(key, running) for key in keys)

    def _turn(self, entry, first_at, ahead, holders):
        now, before = self._world.time, self._due.get(entry["id"])
        opens = max(now, self._server.time_of(self.limits.opens_at()))
        times = [opens, *sorted(end for end, _ in holders if end > opens)]
        when = next((when for when in times if self._could_run(entry, holders, when)), None)
        if when is None:
            return None
        if when > now:
            cause = "by the rate" if when == opens else "behind the dead"
            return Due(when, EXPIRY, f"a waiter was kept {cause}")
        if before and before.since <= now:
            return before
        return Due(now, PROMPT, "a waiter was kept from a free permit")

    def _limit(self, due, lease, faults):
        """Only the next in line is told when to ask. If it fails to, a renewal does the work."""
        limits = [super()._limit(due, lease, faults)]
        for head, until in self._heads.items():
            if (until := self._server.time_of(until)) > due.since - EXPIRY:
                limits.append(min(head.over_at + PROMPT, due.since + renewal(lease)))
                limits.append(min(head.unheard_at, until) + renewal(lease))
        return max(limits)


def _head(records):
    if keys := records.get("turns") or records.get("full"):
        key = records[keys["head"]]
        return records[f"line:{key['top']}:{key['name']}"]["head"]
    return None
