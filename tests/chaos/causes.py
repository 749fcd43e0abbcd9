"""What an outage may cost by guarantees.md and failures.md in docs/concepts, and what a lag may."""

import functools

from .history import Error, State
from .spans import Spans

NOTICE = 1.0  # seconds that a client may take to see that its connection or its primary has gone
ANSWER = 1.0  # the least time that a call gives Redis
HANG_UP = 0.1  # the shortest silence for which a client closes its connection
HICCUP = 0.05  # shorter lags slow a request down, but however many there are they do not fail it
LONG_LEASE = 6.0  # two thirds of it outlast a planned change on these servers

_CUT_OFF = frozenset({State.SILENT, State.DOWN, State.WIPED, State.FAILOVER, State.PLANNED})
_NEW_SERVER = State.GRACE, State.WIPED, State.FAILOVER, State.PLANNED


class Causes:
    def __init__(self, history):
        self._history, self._lease = history, history.lease
        self._lags = [part for lag in history.lag for part in self._unprovoked(*lag)]
        self.lag = Spans((start, end) for start, end, _ in self._lags)
        self._cut_off = functools.cache(self._cut_off)
        self.held_up = functools.cache(self.held_up)
        self._hung = {grant.id: grant for grant in history.grants if grant.hung}

    def _unprovoked(self, start, end, worker):
        """A worker that was stopped on purpose is late too, but the others must not wait for it."""
        for outage in self._history.outages:
            stopped = outage.state == State.SILENT and outage.worker == worker
            if stopped and start < outage.end and outage.start < end:
                return [(start, outage.start, worker), (outage.end, end, worker)]
        return [(start, end, worker)]

    def _outages(self, worker, states):
        outages = (o for o in self._history.outages if o.worker in (None, worker))
        return [(o.start, self._noticed(o)) for o in outages if o.state in states]

    def _cut_off(self, worker, states=frozenset()):
        """When these outages or a long lag kept the worker from Redis. None is any worker."""
        lags = [lag for *lag, who in self._lags if worker is None or who in (None, worker)]
        long = [(start, end) for start, end in lags if end - start >= HICCUP]
        return Spans(self._outages(worker, states) + long)

    def held_up(self, worker):
        """When any lag or outage may have slowed the worker down."""
        return Spans([*self.lag, *self._outages(worker, _CUT_OFF | {State.FULL})])

    def _noticed(self, outage):
        return outage.end + (NOTICE if outage.state in State.SLOW_TO_NOTICE else 0)

    def blocks_until(self, outage):
        """When the last lease ends that the outage can have left in Redis with nobody behind it."""
        match outage.state:
            case State.BEHIND:
                return outage.start
            case State.SILENT:
                return outage.start + self._lease
            case State.RESET | State.JUMP:  # a wake-up may be lost
                return outage.end + self._lease / 3
            case State.GRACE | State.FULL:
                return self._noticed(outage)
        return self._noticed(outage) + self._lease

    def any(self, since, until, *states):
        outages = self._history.outages
        return any(o.state in states and o.start <= until and since <= o.end for o in outages)

    def forgot(self, since, until):
        """Whether Redis may have dropped what it was told between these times."""
        return self.any(since, until, State.WIPED, State.JUMP)

    def may_overlap(self, grants, time):
        """Whether Redis may have dropped one of the grants, and no client could have waited."""
        since = max(min(grant.asked for grant in grants), time - self._lease)
        states = [State.JUMP] if self._history.grace else [State.JUMP, State.WIPED]
        return self.any(since, time, *states)

    def reentered(self, one, other):
        """Whether they are one owner's, who gets a new token on a server that has changed."""
        if not one.owner or one.owner != other.owner or one.token == other.token:
            return False
        since, until = min(one.asked, other.asked), max(one.start, other.start)
        return any(
            o.state in _NEW_SERVER and o.start <= until and since <= self._noticed(o)
            for o in self._history.outages
        )

    def may_regress(self, earlier, grant):
        """Whether the clock had stepped back when Redis no longer had to know the earlier token."""
        return any(
            outage.state == State.BEHIND
            and earlier.end + self._lease * 0.99 <= outage.start
            and outage.start <= grant.start + NOTICE  # it is written down after the step
            and grant.asked <= outage.end
            for outage in self._history.outages
        )

    def may_lapse(self, worker, since, until, states=frozenset()):
        """A renewal is due after a third of the lease, and its retries need some of the rest."""
        return self._cut_off(worker, states).densest(since, until, self._lease) >= self._lease / 2

    def of_error(self, error):
        """What explains it: "hang", "fault", "lag" alone, or None."""
        hung = self._hung.get(error.hang)
        if error.kind == "lost" and hung and error.time >= hung.due:
            return "hang"
        explain = {"lost": self._of_loss, "unavailable": self._of_refusal}.get(error.kind)
        # A lease to run out, and the retries of a call and of the release that follows it.
        since = max(error.asked, error.time - self._lease - 2 * max(self._lease, ANSWER))
        return explain(error.worker, since, error.time) if explain else None

    def may_have_lost(self, grant, time):
        """Whether the grant's lease may have ended in Redis by then, or Redis forgotten it."""
        killed = self._outages(grant.worker, {State.KILLED})
        if any(grant.start <= end and start <= time for start, end in killed):
            return True
        return bool(self.of_error(Error("lost", grant.worker, grant.name, grant.asked, time)))

    def _of_loss(self, worker, since, until):
        if self.forgot(since, until):
            return "fault"
        states = _CUT_OFF - {State.PLANNED} if self._lease >= LONG_LEASE else _CUT_OFF
        if self.may_lapse(worker, since, until, states):
            return self._blame(worker, since, until, states)
        # A client that hangs up on a slow server cannot come back while that is full.
        for outage in self._history.outages:
            if outage.state == State.FULL and outage.start <= until and since <= outage.end:
                during = outage.start - HANG_UP, min(outage.end, until)
                if self._cut_off(worker).densest(*during, HANG_UP) >= HANG_UP * 0.8:
                    return "lag"
        return None

    def _of_refusal(self, worker, since, until):
        states = _CUT_OFF | {State.FULL}
        if self._cut_off(worker, states).densest(since, until, ANSWER) >= ANSWER / 2:
            return self._blame(worker, since, until, states)
        return None

    def _blame(self, worker, since, until, states):
        outages = self._outages(worker, states)
        return "fault" if any(start <= until and since <= end for start, end in outages) else "lag"
