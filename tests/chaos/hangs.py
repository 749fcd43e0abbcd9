"""Holds a history to `max_hold`. That a hung holder's name passes on in time is for `progress`."""

import bisect
from collections import defaultdict

from .history import Finding
from .progress import PROMPT

ROUNDING = 1e-6


def overstays(history, causes):
    """No grant is valid for longer than `max_hold` after its last sign of progress, ever."""
    for grant in history.grants:
        if grant.vouched > grant.due + ROUNDING:
            detail = f"{grant} was valid for {grant.vouched - grant.due:.3f} s beyond its max_hold"
            yield Finding("overstay", grant.due, grant.name, detail)


def _safe_until(grant, causes):
    """Without a heartbeat the time counts from the grant, which the holder sees a little later."""
    if grant.beat:
        return grant.beat[0] + grant.max_hold
    granted = causes.held_up(grant.worker).before(grant.start, PROMPT)
    return max(granted, grant.asked) + grant.max_hold


def early_ends(history, causes):
    """A hung holder keeps others out until its `max_hold`, unless it has lost its lease."""
    groups = defaultdict(list)
    for grant in history.grants:
        groups[grant.name].append(grant)
    for hung in (grant for grant in history.grants if grant.hung):
        grants = groups[hung.name]
        first, last = (
            bisect.bisect(grants, time, key=lambda grant: grant.start)
            for time in (hung.start, _safe_until(hung, causes))
        )
        for other in grants[first:last]:
            weights = hung.weight, other.weight
            if sum(weights) + (0 in weights) > hung.limit:
                excused = causes.may_have_lost(hung, other.start)
                detail = f"{other} began before the max_hold of {hung}"
                yield Finding("early end", other.start, hung.name, detail, excused)
                break
