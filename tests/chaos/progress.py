"""Holds a history to promise 4: a name that is in demand does not stay free."""

import itertools
from collections import defaultdict

from .history import Finding, State
from .spans import Spans

PROMPT = 0.1  # seconds in which a lock passes on. No actor rests as long between its turns.


def _in_demand(history):
    groups = defaultdict(list)
    for grant in history.grants:
        groups[grant.name].append(grant)
    for name in history.names:
        grants = [grant for part in history.parts(name) for grant in groups[part]]
        yield name, sorted(grants, key=lambda grant: grant.start)


def _taken_until(grant):
    """A hung holder does not say for how long its grant is valid, but keeps it for `max_hold`."""
    return grant.due if grant.hung else grant.end


def _idle(history, grants):
    """The gaps without a valid grant, as one list for each wait for a new grant.

    A named owner that re-enters makes no new grant, so it cannot hide a dead hold of its own.
    """
    busy, seen, news = Spans((grant.start, _taken_until(grant)) for grant in grants), set(), []
    for grant in grants:
        if history.start < grant.start < history.end and grant.key not in seen:
            news.append(grant.start)
        seen.add(grant.key)
    for since, until in itertools.pairwise([history.start, *news, history.end]):
        if gaps := busy.gaps(since, until):
            yield gaps


def silences(history):
    """Each span in which a name, always in demand, had no valid grant."""
    for _, grants in _in_demand(history):
        for gaps in _idle(history, grants):
            yield from gaps


def _blocked(outage, name, grants, causes):
    until = causes.blocks_until(outage)
    if outage.state == State.KILLED:
        # Once another has had the whole name, the dead can only be a waiter, who delays nobody.
        for grant in grants:
            whole = grant.name == name and grant.weight == grant.limit and not grant.owner
            if whole and outage.end < grant.end < until and grant.worker != outage.worker:
                since_death = grant.end - outage.end - causes.lag.cover(outage.end, grant.end)
                if since_death > PROMPT:
                    return outage.start, grant.end
    return outage.start, until


def unexplained(history, causes, name, grants, unwanted=()):
    """The time of each wait for a new grant that was too long, and a description."""
    blocked = [_blocked(outage, name, grants, causes) for outage in history.outages]
    allowed = Spans([*blocked, *causes.lag, *unwanted])
    for gaps in _idle(history, grants):
        idle = sum(until - since for since, until in gaps)
        if idle > PROMPT and (rest := idle - sum(allowed.cover(*gap) for gap in gaps)) > PROMPT:
            since, until = gaps[0][0], gaps[-1][1]
            detail = f"free for {idle:.3f} s, of which no outage or lag explains {rest:.3f} s"
            yield (since + until) / 2, detail


def stalls(history, causes):
    for name, grants in _in_demand(history):
        for time, detail in unexplained(history, causes, name, grants):
            yield Finding("stall", time, name, detail)
