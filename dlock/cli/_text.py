"""Words for people. Whatever came from Redis passes through `plain` before it is printed."""

import re

from dlock import Party
from dlock.cli._rate import Rate, spell_rate

NO_LIMIT = "none"

_ESCAPES = {"\\": r"\\", "\n": r"\n", "\r": r"\r", "\t": r"\t"}
_GENERATED_OWNER = re.compile(r"[0-9a-f]{20}")


def plain(text: str) -> str:
    """Spell out what could steer a terminal or hide, the way a shell's $'...' reads it."""
    if text.isprintable() and "\\" not in text:
        return text
    return "".join(map(_spell, text))


def _spell(char: str) -> str:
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
    return plain(key) or "(no key)"


def limit(value: int | Rate | None) -> str:
    """As it is typed."""
    if value is None:
        return NO_LIMIT
    return spell_rate(value) if isinstance(value, tuple) else str(value)


def span(seconds: float) -> str:
    if seconds < 59.95:
        return f"{max(seconds, 0):.1f}s"
    minutes, whole = divmod(round(seconds), 60)
    hours, minutes = divmod(minutes, 60)
    days, hours = divmod(hours, 24)
    if days:
        return f"{days}d{hours:02}h"
    return f"{hours}h{minutes:02}m" if hours else f"{minutes}m{whole:02}s"


def process(party: Party) -> str:
    return f"{plain(party.host)}:{party.pid}"


def who(party: Party) -> str:
    """The process, and then the owner if a person chose its id, or else the thread."""
    if party.cooling_down:
        return process(party)
    label = party.thread if _GENERATED_OWNER.fullmatch(party.owner) else party.owner
    return f"{process(party)} {plain(label)}"
