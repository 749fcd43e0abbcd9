"""Judges a history against the documented guarantees. It knows nothing of dlock's code."""

import bisect
import dataclasses
import itertools
from collections import Counter, defaultdict

NOTICE = 1.0  # seconds that a client may take to see that its connection has gone


@dataclasses.dataclass(frozen=True)
class Finding:
    kind: str
    time: float
    name: str
    detail: str
    excused: bool = False  # the guarantees allow it


def check(history):
    checks = overlaps, regressions, overtakings, stalls, stale_writes, latches, barriers, wakings
    findings = [finding for find in checks for finding in find(history)]
    findings += [Finding("error", time, "", text) for time, text in history.error]
    return sorted(findings, key=lambda finding: finding.time)


def _by_name(grants):
    groups = defaultdict(list)
    for grant in grants:
        groups[grant.name].append(grant)
    return groups


def _rows_by_name(rows):
    groups = defaultdict(list)
    for name, *rest in rows:
        groups[name].append(rest)
    return groups


def _times_by_name(rows):
    groups = defaultdict(list)
    for name, time in sorted(rows):
        groups[name].append(time)
    return groups


def _wiped(history, since, until):
    return any(f.wipes and f.start <= until and since <= f.end for f in history.faults)


def _forgotten(history, grants, time):
    """Whether Redis may have lost one of these grants, too recently for it to have run out."""
    return _wiped(history, max(min(grant.asked for grant in grants), time - history.lease), time)


def overlaps(history):
    """One finding for each grant that began while valid ones left no room for it."""
    for name, grants in _by_name(history.grants).items():
        valid = []
        for grant in grants:
            valid = [other for other in valid if other.end > grant.start] + [grant]
            weights = [other.weight for other in valid]
            # The readers together take as much room as one writer.
            if sum(weights) + (0 in weights) > grant.limit:
                excused = _forgotten(history, valid, grant.start)
                detail = f"{grant} began during {valid[:-1]}"
                yield Finding("overlap", grant.start, name, detail, excused)


def regressions(history):
    """A token is new, and above that of every grant that was known when it was asked for."""
    for name, grants in _by_name(g for g in history.grants if g.token is not None).items():
        starts, seen = [grant.start for grant in grants], set()
        highest = [-1, *itertools.accumulate((grant.token for grant in grants), max)]
        for grant in grants:
            floor = highest[bisect.bisect_left(starts, grant.asked)]
            if grant.token <= floor or grant.token in seen:
                yield Finding("regression", grant.start, name, f"{grant} came after token {floor}")
            seen.add(grant.token)


def sure_of_place(history):
    """The fair waiters that no fault can have unsubscribed, which would let others pass them."""
    for grant in history.grants:
        if grant.queued is not None and not any(
            fault.start <= grant.start
            and grant.asked <= fault.end + NOTICE
            and fault.worker in (None, grant.worker)
            for fault in history.faults
        ):
            yield grant


def overtakings(history):
    """Nobody who asks after a fair waiter has its place is served before it."""
    everyone = _by_name(history.grants)
    for name, waiters in _by_name(sure_of_place(history)).items():
        grants = everyone[name]
        starts = [grant.start for grant in grants]
        for waiter in waiters:
            # Past its first lease, the history cannot show that the waiter was renewed in time.
            until = min(waiter.start, waiter.asked + history.lease * 0.99)
            between = slice(*(bisect.bisect(starts, time) for time in (waiter.queued, until)))
            for other in grants[between]:
                if other.asked > waiter.queued and other.token < waiter.token:
                    yield Finding("order", other.start, name, f"{other} overtook {waiter}")
                    break


def silences(history):
    """Each span in which a name, always in demand, had no new grant and no holder at work."""
    groups = _by_name(history.grants)
    for name in history.names:
        grants = [grant for part in history.parts(name) for grant in groups[part]]
        signs = [t for grant in grants for t in (grant.start, *grant.signs, grant.end)]
        # The end of a grant that merely ran out is no sign of life.
        lapsed = {grant.end for grant in grants if grant.ended > grant.vouched}
        signs = sorted(t for t in signs if history.start < t < history.end and t not in lapsed)
        for since, until in itertools.pairwise([history.start, *signs, history.end]):
            yield name, since, until


def stalls(history):
    """A fault may cost a lease for the holder and one for the waiters, besides any outage."""
    outages = [(f.start, f.end) for f in history.faults if f.worker is None] + history.lag
    for name, since, until in silences(history):
        if until - since > history.slack:
            struck = any(
                f.start <= until and since <= f.end + history.lease for f in history.faults
            )
            allowed = history.slack + (2 * history.lease if struck else 0)
            allowed += sum(max(min(end, until) - max(start, since), 0) for start, end in outages)
            if until - since > allowed:
                detail = f"nothing for {until - since:.2f} s, where {allowed:.2f} s is allowed"
                yield Finding("stall", (since + until) / 2, name, detail)


def stale_writes(history):
    """A write is stale if a later holder has written. That is judged by time, not by token."""
    grants, latest = {(grant.id, grant.name): grant for grant in history.grants}, {}
    for id, name, time, accepted in history.write:
        grant = grants[id, name]
        newest = latest.get(name, grant)
        if newest.start > grant.start:
            kind = "stale write accepted" if accepted else "stale write refused"
            yield Finding(kind, time, name, f"{grant} wrote after {newest}", not accepted)
        elif accepted:
            latest[name] = grant
        else:
            excused = _forgotten(history, [grant], grant.start)
            yield Finding("fresh write refused", time, name, f"{grant} after {newest}", excused)


def latches(history):
    """Each count-down that returned has counted, and none has counted twice."""
    begun = _times_by_name(history.count_down)
    for name, rows in _rows_by_name(history.counted).items():
        for count, asked, time, left in rows:
            least = count - bisect.bisect(begun[name], time)
            most = max(count - 1 - sum(other[2] < asked for other in rows), 0)
            if not least <= left <= most:
                excused = left > most and _wiped(history, begun[name][0], time)
                yield Finding("latch", time, name, f"{left} left, not {least} to {most}", excused)
    for name, count, time in history.opened:
        if bisect.bisect(begun[name], time) < count:
            yield Finding("latch", time, name, "it opened early")


def barriers(history):
    """An index is given out once for each full set of parties that has arrived."""
    arrivals, given = _times_by_name(history.arrive), Counter()
    for name, parties, time, index in sorted(history.passed):
        given[name, index] += 1
        if given[name, index] > bisect.bisect(arrivals[name], time) // parties:
            excused = bool(arrivals[name]) and _wiped(history, arrivals[name][0], time)
            yield Finding("barrier", time, name, f"index {index} passed too soon", excused)


def sure_of_notify(history):
    """A waiter that Redis has forgotten wakes unasked, as documented. That takes a whole lease."""
    return [row for row in history.woken if row[2] - row[1] < history.lease * 0.99]


def wakings(history):
    """Each wait that says it was notified has a notify of its own, made while it waited."""
    notifies = _times_by_name(history.notify)
    for name, since, time in sorted(sure_of_notify(history), key=lambda row: row[2]):
        unused = notifies[name]
        at = bisect.bisect(unused, since)
        if at < len(unused) and unused[at] < time:
            del unused[at]
        else:
            excused = _wiped(history, since - history.lease, time)
            yield Finding("condition", time, name, "woken without a notify", excused)
