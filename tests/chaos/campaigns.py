"""Holds a history to what `retry` promises: after an error a campaign pauses, and comes back."""

import math
from collections import defaultdict

from .causes import NOTICE
from .history import Finding, State
from .progress import PROMPT, unexplained
from .spans import Spans

FIRST_PAUSE, LONGEST_PAUSE = 0.5, 30.0  # as in docs/reference/api.md


def _candidacies(history):
    """For each wait to lead: name, worker, start, errors in a row, end, and whether it won."""
    ends = defaultdict(list)
    for name, worker, time in history.elected:
        ends[name, worker].append(time)
    for name, worker, since, errors in history.stood:
        deaths = (o for o in history.outages if (o.state, o.worker) == (State.KILLED, worker))
        death = min((o.start for o in deaths if o.end > since), default=math.inf)
        elected = min((time for time in ends[name, worker] if time > since), default=math.inf)
        yield name, worker, since, errors, min(elected, death), elected < death


def comebacks(history):
    """When a campaign raised an error, and when it led again."""
    for name, _, since, errors, until, elected in _candidacies(history):
        if errors and elected:
            yield name, since, until


def hasty_retries(history, causes):
    for name, raised, led in comebacks(history):
        if led < raised + FIRST_PAUSE:
            yield Finding("hasty retry", led, name, f"it led {led - raised:.3f} s after its error")


def vacancies(history, causes):
    """Somebody leads whenever a campaign that can reach Redis is past its pause."""
    queued = defaultdict(list)
    for name, worker, since, errors, until, _ in _candidacies(history):
        pause = min(FIRST_PAUSE * 2 ** (errors - 1), LONGEST_PAUSE) if errors else 0
        resigned = causes.held_up(worker).after(since, PROMPT / 2)
        away = Spans((o.start, o.end + NOTICE) for o in history.outages if o.worker == worker)
        if (due := resigned + pause) < (until := min(until, history.end)):
            queued[name] += away.gaps(due, until)
    for name, spans in queued.items():
        grants = [grant for grant in history.grants if grant.name == name]
        unwanted = Spans(spans).gaps(history.start, history.end)
        for time, detail in unexplained(history, causes, name, grants, unwanted):
            yield Finding("no leader", time, name, detail)
