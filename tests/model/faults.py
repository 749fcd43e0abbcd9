"""What has struck one process, which decides how long its waiters may be kept."""

import math

RECOVERY = 0.25  # the longest pause before a client tries again


class Faults:
    def __init__(self, world):
        self._world = world
        self._until = -math.inf
        self._silent = set()
        self.unheard_at = -math.inf  # when the last message was sent that it got late, or never
        self.died_at = math.inf  # killed or frozen: when the last of its requests has arrived
        self.killed_at = math.inf  # when Redis has also seen its connections close

    @property
    def over_at(self):
        """From when it can be expected to act promptly again."""
        return math.inf if self._silent or self.died_at < math.inf else self._until + RECOVERY

    def hold_up(self, seconds=0.0):
        self._until = max(self._until, self._world.time + seconds)

    def miss_message(self, _late=None):
        self.unheard_at = self._world.time

    def silence(self, stream):
        self._silent.add(stream)

    def cut(self, stream):
        self._silent.discard(stream)
        self.hold_up()

    def die(self, killed):
        when = max(self._world.time, self._until) + 0.002
        self.died_at = min(self.died_at, when)
        if killed:
            self.killed_at = min(self.killed_at, when)
