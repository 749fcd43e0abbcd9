"""Values as the commands print them. Text from Redis goes through `escape` first.

A holder is *cooling down* when it has finished, but has asked for others to be kept out a while
longer, as `release_after` and --hold-at-least do.
"""

import re
from collections.abc import Iterable, Sequence

from dlock import Party

Rate = tuple[int, float]  # a count, and a period in seconds

NO_LIMIT = "none"

_ESCAPES = {"\\": r"\\", "\n": r"\n", "\r": r"\r", "\t": r"\t"}
_GENERATED_OWNER = re.compile(r"[0-9a-f]{20}")


def escape(text: str) -> str:
    """Escape control and invisible characters, in the notation of a shell's $'...'."""
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(map(_escape_char, text))


def _escape_char(char: str) -> str:
    if char in _ESCAPES:
        return _ESCAPES[char]
    if char.isprintable():
        return char
    code = ord(char)
    if code < 0x80:
        return rf"\x{code:02x}"
    return rf"\u{code:04x}" if code <= 0xFFFF else rf"\U{code:08x}"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def key_name(key: str) -> str:
    return escape(key) or "(no key)"


def limit(value: int | Rate | None) -> str:
    """A limit in the form that `dlock limit` accepts."""
    if value is None:
        return NO_LIMIT
    return _format_rate(value) if isinstance(value, tuple) else str(value)


def _format_rate(rate: Rate) -> str:
    count, period = rate
    for unit, size in (("d", 86400), ("h", 3600), ("m", 60)):
        if period % size == 0:
            return f"{count}/{period / size:.0f}{unit}"
    return f"{count}/{period:.12g}s"


def span(seconds: float) -> str:
    """A length of time in at most two units, such as 4.2s or 1h05m."""
    if seconds < 59.95:
        return f"{max(seconds, 0):.1f}s"
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours:02}h"
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{whole:02}s"


def process(party: Party) -> str:
    return f"{escape(party.host)}:{party.pid}"


def who(party: Party) -> str:
    """The process, and then the owner if a person chose its id, or else the thread."""
    if party.cooling_down:
        return process(party)
    label = party.thread if _GENERATED_OWNER.fullmatch(party.owner) else party.owner
    return f"{process(party)} {escape(label)}"


def split_cooling(holders: Iterable[Party]) -> tuple[list[Party], list[Party]]:
    """The holders that are at work, and the holders that are cooling down."""
    live: list[Party] = []
    cooling: list[Party] = []
    for party in holders:
        (cooling if party.cooling_down else live).append(party)
    return live, cooling


def time_left(cooling: Sequence[Party]) -> str:
    """How long these holders still cool down, as a range if their times differ."""
    ends = [party.expires_in for party in cooling]
    first, last = span(min(ends)), span(max(ends))
    return last if first == last else f"{first} to {last}"


def and_cooling(cooling: Sequence[Party]) -> str:
    return f", {len(cooling):,} cooling down" if cooling else ""


def count_holders(holders: Iterable[Party]) -> str:
    live, cooling = split_cooling(holders)
    return counted(len(live), "holder") + and_cooling(cooling)
