"""What redis-py's errors mean for a request."""

import redis
from redis import exceptions

_DENIALS = (
    exceptions.AuthenticationError,
    exceptions.AuthorizationError,
    exceptions.NoPermissionError,
)
_TRANSIENT = (
    exceptions.ConnectionError,
    exceptions.TimeoutError,
    exceptions.ReadOnlyError,
    exceptions.AskError,
    exceptions.ClusterDownError,
    exceptions.TryAgainError,
)
# These have no class of their own, or on Redis 6.2 come wrapped in a script's error.
_TRANSIENT_CODES = {"BUSY", "LOADING", "READONLY", "NOREPLICAS", "UNBLOCKED"}
_WAIT_ON_A_REPLICA = "WAIT cannot be used with"
_TRANSIENT_TEXTS = "non local key", "max number of clients", _WAIT_ON_A_REPLICA


class Unconfirmed(redis.TimeoutError):
    """The primary has run the request, and too few replicas have acknowledged its write."""


class Overdue(redis.TimeoutError):
    """The caller's time ran out. The request is still in flight, so it must not be resent."""


class TooSoon(redis.RedisError):
    """The call was not sent, because the server may have forgotten writes that still matter."""

    def __init__(self, until: float) -> None:
        super().__init__("The server has not been up for restart_grace yet")
        self.until = until


class OutcomeUnknown(redis.RedisError):
    """An earlier copy may have run, and it is too late for Redis to say whether one did."""


def time_of_refusal(error: Exception) -> float | None:
    """The server's time in seconds, if a script has refused a call as outside its window."""
    code, _, ms = str(error).partition(" ")
    return int(ms) / 1000 if code == "UNTIMELY" and ms.isdecimal() else None


def is_read_only(error: Exception) -> bool:
    """Whether the server is a replica."""
    said = "-READONLY" in str(error) or _WAIT_ON_A_REPLICA in str(error)
    return said or isinstance(error, exceptions.ReadOnlyError)


def is_denial(error: BaseException | None) -> bool:
    """Whether the credentials are at fault."""
    return isinstance(error, _DENIALS)


def is_transient(error: Exception) -> bool:
    """Whether the same request may well succeed in a moment."""
    if is_denial(error) or isinstance(error, Overdue):
        return False
    if isinstance(error, _TRANSIENT) or any(text in str(error) for text in _TRANSIENT_TEXTS):
        return True
    return any(word.strip("-") in _TRANSIENT_CODES for word in str(error).split())


def is_outage(error: BaseException | None) -> bool:
    """Whether the node is unreachable or silent, so that another request would fail too."""
    silent = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    return silent and not isinstance(error, Unconfirmed)
