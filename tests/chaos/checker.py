"""Judges a history against the documented guarantees. It knows nothing of dlock's code."""

import bisect
import itertools
import math
from collections import Counter, defaultdict

from .campaigns import hasty_retries, vacancies
from .causes import NOTICE, Causes
from .hangs import early_ends, overstays
from .history import Finding, State
from .progress import stalls

STARVING = 0.052  # nobody barges past a waiter after 50 ms, which Redis counts in whole ones


def check(history):
    safety = (
        overlaps,
        regressions,
        stale_writes,
        transactions,
        latches,
        barriers,
        wakings,
        lost_jobs,
        overstays,
        early_ends,
        hasty_retries,
    )
    causes, checks = Causes(history), (*safety, overtakings, stalls, vacancies, errors)
    findings = [finding for find in checks for finding in find(history, causes)]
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


def overlaps(history, causes):
    """One finding for each grant that began while valid ones left no room for it."""
    for name, grants in _by_name(history.grants).items():
        valid = []
        for grant in grants:
            valid = [other for other in valid if other.end > grant.start] + [grant]
            apart = (other for other in valid if not causes.reentered(other, grant))
            weights = list({other.key: other.weight for other in apart}.values())
            # The readers together take as much room as one writer.
            if sum(weights) + (0 in weights) > grant.limit:
                excused = causes.may_overlap(valid, grant.start)
                detail = f"{grant} began during {valid[:-1]}"
                yield Finding("overlap", grant.start, name, detail, excused)


def regressions(history, causes):
    """A token is new, and above that of every grant that was known when it was asked for."""
    for name, grants in _by_name(g for g in history.grants if g.token is not None).items():
        starts, seen = [grant.start for grant in grants], {}
        highest = [-1, *itertools.accumulate((grant.token for grant in grants), max)]
        for grant in grants:
            known = bisect.bisect_left(starts, grant.asked)
            # A named owner re-enters with the token that it has.
            repeated = seen.setdefault(grant.token, grant.key) != grant.key
            if repeated or grant.token < highest[known]:
                since = bisect.bisect_left(highest, grant.token) - 1
                above = (other for other in grants[since:known] if other.token > grant.token)
                excused = not repeated and all(causes.may_regress(one, grant) for one in above)
                detail = f"{grant} came after token {highest[known]}"
                yield Finding("regression", grant.start, name, detail, excused)


def sure_of_place(history):
    """The waiters that no fault can have unsubscribed, which would let others pass them.

    A nonfair one is safe only behind a first in line who has waited, not one who has come back.
    """
    for grant in history.grants:
        if grant.queued is not None and not any(
            fault.start <= grant.start
            and grant.asked <= fault.end + NOTICE
            and (fault.worker in (None, grant.worker) or not grant.fair)
            for fault in history.faults
        ):
            yield grant


def overtakings(history, causes):
    """Nobody who asks after a waiter has its place, or 50 ms later if nonfair, is served first."""
    everyone = _by_name(history.grants)
    for name, waiters in _by_name(sure_of_place(history)).items():
        grants = everyone[name]
        starts = [grant.start for grant in grants]
        for waiter in waiters:
            since, until = waiter.queued + (0 if waiter.fair else STARVING), waiter.start
            first_lease = waiter.asked + history.lease * 0.99
            late = waiter.worker if waiter.fair else None
            if until > first_lease and causes.may_lapse(late, waiter.asked, until):
                until = first_lease  # its place may have expired then
            between = slice(*(bisect.bisect(starts, time) for time in (since, until)))
            for other in grants[between]:
                if other.asked > since and other.token < waiter.token:
                    yield Finding("order", other.start, name, f"{other} overtook {waiter}")
                    break


def errors(history, causes):
    """Every error is a finding. An outage or a lag excuses it only by lasting long enough."""
    for error in history.errors:
        cause = causes.of_error(error)
        kind = {"lost": "lost hold", "unavailable": "unavailable"}.get(error.kind, "error")
        kind += f" by {cause}" if cause in ("lag", "hang") else ""
        took = f"worker {error.worker}, {error.time - error.asked:.3f} s into its turn"
        yield Finding(kind, error.time, error.name, f"{took}: {error.text}", bool(cause))


def stale_writes(history, causes):
    """A write is stale if a later holder has written. That is judged by time, not by token."""
    grants, latest = {(grant.id, grant.name): grant for grant in history.grants}, {}
    for id, name, time, accepted in history.write:
        grant = grants[id, name]
        newest = latest.get(name, grant)
        if causes.reentered(newest, grant):
            latest[name] = grant if accepted else newest
            continue
        later = newest.start > grant.start and newest.key != grant.key
        if later and grant.token and grant.token > newest.token:
            # A holder can be forgotten before it hears of its grant, and so start after the next.
            later = not causes.may_overlap([newest], newest.start)
        if later:
            kind = "stale write accepted" if accepted else "stale write refused"
            yield Finding(kind, time, name, f"{grant} wrote after {newest}", not accepted)
        elif accepted:
            latest[name] = (
                newest if newest.key == grant.key and newest.start > grant.start else grant
            )
        else:
            excused = causes.may_overlap([grant], grant.start) or causes.may_regress(newest, grant)
            yield Finding("fresh write refused", time, name, f"{grant} after {newest}", excused)


def transactions(history, causes):
    """None runs twice, or once a later holder has written or begun. No fault excuses that.

    A writer may die before it sees its results, so each also judges the write before its own.
    """
    for name, writes in _rows_by_name(history.landed).items():
        grants = [grant for grant in history.grants if grant.name == name]
        starts = [grant.start for grant in grants]
        begun = [0, *itertools.accumulate((grant.token for grant in grants), max)]
        for id, token, sent, highest, last_token, last in writes:
            later = max(highest, begun[bisect.bisect(starts, sent)])
            if token < later or last_token < highest:
                detail = f"{id} had {token}, and the write before it {last_token}, after {later}"
                yield Finding("stale transaction", sent, name, detail)
            if id == last:
                yield Finding("repeated transaction", sent, name, f"{id} ran twice")


def latches(history, causes):
    """Each count-down that returned has counted, and none has counted twice."""
    begun = _times_by_name(history.count_down)
    for name, rows in _rows_by_name(history.counted).items():
        for count, asked, time, left in rows:
            least = count - bisect.bisect(begun[name], time)
            most = max(count - 1 - sum(other[2] < asked for other in rows), 0)
            if not least <= left <= most:
                excused = left > most and causes.forgot(begun[name][0], time)
                yield Finding("latch", time, name, f"{left} left, not {least} to {most}", excused)
    for name, count, time in history.opened:
        if bisect.bisect(begun[name], time) < count:
            yield Finding("latch", time, name, "it opened early")


def barriers(history, causes):
    """An index is given out once for each full set of parties that has arrived."""
    arrivals, given = _times_by_name(history.arrive), Counter()
    for name, parties, time, index in sorted(history.passed):
        given[name, index] += 1
        if given[name, index] > bisect.bisect(arrivals[name], time) // parties:
            excused = bool(arrivals[name]) and causes.forgot(arrivals[name][0], time)
            yield Finding("barrier", time, name, f"index {index} passed too soon", excused)


def lost_jobs(history, causes):
    """Each acknowledged job runs to its end, unless Redis loses its data while it is there."""
    ran = {id: times[0] for id, times in _times_by_name(history.ran).items()}
    seen = {g.name: g.vouched for g in history.grants}
    for id, key, asked, time in history.submitted if history.drained else ():
        if id not in ran:
            # By then it was back in its line, and so ahead of those that came later.
            back = max(time, seen.get(f"job/{id}", 0)) + 2 * history.lease
            later = (row[0] for row in history.submitted if row[1] == key and row[2] > back)
            missed = min((ran[job] for job in later if job in ran), default=math.inf)
            excused = causes.any(asked, missed, State.WIPED)
            yield Finding("lost job", time, f"jobs/{key}", f"{id} never ran to its end", excused)


def sure_of_notify(history):
    """A waiter that Redis has forgotten wakes unasked, as documented. That takes a whole lease."""
    return [row for row in history.woken if row[2] - row[1] < history.lease * 0.99]


def wakings(history, causes):
    """Each wait that says it was notified has a notify of its own, made while it waited."""
    notifies = _times_by_name(history.notify)
    for name, since, time in sorted(sure_of_notify(history), key=lambda row: row[2]):
        unused = notifies[name]
        at = bisect.bisect(unused, since)
        if at < len(unused) and unused[at] < time:
            del unused[at]
        else:
            excused = causes.forgot(since - history.lease, time)
            yield Finding("condition", time, name, "woken without a notify", excused)
