"""All that dlock's workers play. `baseline` is the same for redis-py's."""

from . import plays, troubles
from .plays import ERRORS, connect

__all__ = ["ERRORS", "NAMES", "PLAYS", "connect"]

PLAYS = plays.PLAYS | troubles.PLAYS
NAMES = [*plays.NAMES, *troubles.HANGS]  # always in demand
