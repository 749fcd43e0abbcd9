"""Stretches of time, and how much of another stretch they cover."""

import bisect
import itertools
import math


class Spans:
    def __init__(self, spans=()):
        self._starts, self._ends = [], []
        for start, end in sorted(span for span in spans if span[0] <= span[1]):
            if self._ends and start <= self._ends[-1]:
                self._ends[-1] = max(self._ends[-1], end)
            else:
                self._starts.append(start)
                self._ends.append(end)
        self._sums = [0.0, *itertools.accumulate(end - start for start, end in self)]

    def __iter__(self):
        return zip(self._starts, self._ends, strict=True)

    def _before(self, time):
        n = bisect.bisect(self._starts, time)
        return self._sums[n] - max(self._ends[n - 1] - time, 0) if n else 0.0

    def cover(self, since, until):
        return self._before(until) - self._before(since)

    def within(self, since, until):
        first, last = bisect.bisect(self._ends, since), bisect.bisect(self._starts, until)
        pairs = zip(self._starts[first:last], self._ends[first:last], strict=True)
        return [(max(start, since), min(end, until)) for start, end in pairs]

    def gaps(self, since, until):
        edges = [since, *itertools.chain(*self.within(since, until)), until]
        return [gap for gap in zip(edges[::2], edges[1::2], strict=True) if gap[0] < gap[1]]

    def after(self, time, length):
        """When so much time that they do not cover has passed since then."""
        for start, end in self.within(time, math.inf):
            if start - time >= length:
                break
            time, length = end, length - (start - time)
        return time + length

    def before(self, time, length):
        """The same, backwards."""
        for start, end in reversed(self.within(-math.inf, time)):
            if time - end >= length:
                break
            time, length = start, length - (time - end)
        return time - length

    def densest(self, since, until, length):
        """The most that they cover of any stretch of that length between the two times."""
        starts = [start for start, _ in self.within(since, until)]
        return max((self.cover(start, min(start + length, until)) for start in starts), default=0)
