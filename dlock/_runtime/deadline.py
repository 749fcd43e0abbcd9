"""A time limit that does not blame others for this process's own pauses."""

import math


class Deadline:
    """A deadline in two parts: up to `until - reserve`, and then `reserve` seconds more.

    The second part starts only when `has_passed` finds the first to be over. So a blocked event
    loop or a stopped process cannot use it up.
    """

    __slots__ = ("_reserve", "at")

    def __init__(self, until: float, reserve: float = 0.0) -> None:
        self.at = until - reserve  # when to ask `has_passed`
        self._reserve = reserve

    def has_passed(self, now: float) -> bool:
        if now >= self.at and self._reserve:
            self.at, self._reserve = now + self._reserve, 0.0
        return now >= self.at


NEVER = Deadline(math.inf)
