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
    """The primary has done it, and too few replicas have acknowledged that."""


class Overdue(redis.TimeoutError):
    """Its caller's time ran out. It still has its slot on the connection, so it is not resent."""


class TooSoon(redis.RedisError):
    """The call was not sent, because the server may have forgotten holds that are still valid."""

    def __init__(self, until: float) -> None:
        super().__init__("The server has not been up for restart_grace yet")
        self.until = until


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
    """Whether another request to the same node would most likely have to wait in vain."""
    silent = isinstance(error, redis.ConnectionError | redis.TimeoutError)
    return silent and not isinstance(error, Unconfirmed)
