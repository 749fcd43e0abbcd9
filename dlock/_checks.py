"""Checks of users' arguments, made before anything is sent."""

import math
import os
import sys
import warnings
from datetime import timedelta

Duration = float | timedelta

MAX_NAME_BYTES = 1024
MIN_LEASE = 0.1
MAX_LEASE = 7 * 86400
MAX_COUNT = 2**31 - 1
MAX_WAITERS = 100_000


class NotATime(TypeError, ValueError):
    """A bad time. For `max_hold` that is a `ValueError` even if the type is what is wrong."""


def text(value: object, what: str, least: int = 1, most: int = MAX_NAME_BYTES) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{what} must be a str, not {type(value).__name__}")
    value = str.__str__(value)  # a subclass, such as an Enum, may format as something else
    size = len(value.encode("utf-8", "surrogatepass"))
    if not least <= size <= most:
        raise ValueError(f"{what} must be {least} to {most:,} bytes long, not {size:,}")
    return value


class _Default(str):
    """Equal to its text, but known not to have been given by the user."""

    __slots__ = ()


DEFAULT_NAMESPACE: str = _Default("dlock")


def warn_of_ignored_namespace(given: object) -> None:
    """The commands read DLOCK_NAMESPACE. A client that ignored it would not exclude them."""
    if given is DEFAULT_NAMESPACE and (wanted := os.getenv("DLOCK_NAMESPACE") or given) != given:
        warnings.warn(
            f"DLOCK_NAMESPACE is {wanted!r}, but only the dlock command reads it, and this client "
            f'uses {given!r}; write Client(namespace=os.environ["DLOCK_NAMESPACE"]), or '
            f"Client(namespace={given!r}) if that is what you mean",
            stacklevel=3,
        )


def namespace(value: object) -> str:
    name = text(value, "namespace")
    if "{" in name or "}" in name:
        raise ValueError("namespace must not contain braces: they enclose the name in a key")
    return name


def integer(value: object, what: str, least: int = 1, most: int = MAX_COUNT) -> int:
    if isinstance(value, bool) or not isinstance(value, int):
        raise TypeError(f"{what} must be an int, not {type(value).__name__}")
    if not least <= value <= most:
        given = f"{value:,}" if value.bit_length() < 100 else "a number that large"
        raise ValueError(f"{what} must be from {least} to {most:,}, not {given}")
    return value


def seconds(value: object, what: str) -> float:
    if isinstance(value, timedelta):
        return value.total_seconds()
    if isinstance(value, bool) or not isinstance(value, int | float):
        raise TypeError(f"{what} must be seconds or a timedelta, not {type(value).__name__}")
    if isinstance(value, int) and abs(value) > sys.float_info.max:
        return math.inf if value > 0 else -math.inf
    if math.isnan(value):
        raise ValueError(f"{what} must be a number, not NaN")
    return float(value)


def lease(value: object, what: str = "lease", most: int = MAX_LEASE) -> float:
    span = seconds(value, what)
    if not MIN_LEASE <= span <= most:
        limits = f"from {MIN_LEASE} seconds to {most // 86400} days"
        raise ValueError(f"{what} must be {limits}, not {span:g} seconds")
    return span


def max_hold(value: object) -> float:
    """Infinity means no limit."""
    try:
        span = seconds(value, "max_hold")
    except TypeError as error:
        raise NotATime(*error.args) from None
    if span <= 0:
        raise ValueError(
            f"max_hold must be above 0 seconds, or math.inf for no limit, not {span:g}"
        )
    return span


def extension(value: object) -> float | None:
    return None if value is None else lease(value, "seconds")


def delay(value: object, what: str = "seconds") -> float:
    span = seconds(value, what)
    if not 0 <= span <= MAX_LEASE:
        raise ValueError(f"{what} must be from 0 to 7 days, not {span:g}")
    return span


def patience(value: object) -> float:
    """A timeout as `Condition`, `Event` and `Barrier` take it: below 0, the time has run out."""
    return math.inf if value is None else max(seconds(value, "timeout"), 0.0)


def timeout(value: object, blocking: bool = True) -> float:
    """Seconds to wait: 0 for one try, infinity for no limit."""
    if blocking is not True:
        _warn_unless_flag(blocking)
    span = -1 if value is None else seconds(value, "timeout")
    if span == -1:
        return math.inf if blocking else 0.0
    if not blocking:
        raise ValueError("a non-blocking call takes no timeout")
    if span < 0:
        raise ValueError(f"timeout must be 0 or more, or -1 for no limit, not {span:g}")
    return span


def _warn_unless_flag(blocking: object) -> None:
    """`threading.Lock` takes 0 and 1 too. Anything else was most likely meant as a timeout."""
    if not (isinstance(blocking, int) and blocking in (0, 1)):
        effect = "waits for ever" if blocking else "does not wait"
        warnings.warn(
            f"acquire({blocking!r}) {effect}, because its first argument is `blocking`; write "
            f"acquire(timeout={blocking!r}), or for a semaphore's permits acquire(permits=...)",
            stacklevel=4,
        )


def callback(value: object, what: str, optional: bool = True) -> None:
    if (value is not None or not optional) and not callable(value):
        raise TypeError(f"{what} must be callable, not {type(value).__name__}")
