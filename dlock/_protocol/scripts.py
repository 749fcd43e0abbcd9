"""Joins the files under lua/ into one script for each kind and request."""

import functools
from pathlib import Path

from dlock._transport.request import Script

_PACKAGE = Path(__file__).parent.parent
_LUA = _PACKAGE / "_lua" if (_PACKAGE / "_lua").is_dir() else _PACKAGE.parent / "lua"
_SHORTCUTS = "acquire", "update"
_NUMBERED = "submit", "cancel", "configure", "transaction"
_SCHEDULER = "index", "limits", "scheduler"
_BUILDS_ON = {"election": ("policies/lock",), "gate": _SCHEDULER, "jobs": _SCHEDULER}


def _join(*parts: str) -> Script:
    return Script(b"\n".join((_LUA / f"{part}.lua").read_bytes() for part in parts))


@functools.cache
def engine(kind: str, request: str) -> Script:
    """A script builds all its functions anew in every call, so each request has its own."""
    shortcut = [f"shortcuts/{request}"] if kind == "lock" and request in _SHORTCUTS else []
    once = ["once"] if request in _NUMBERED else []
    return _join(
        *("thin", "open", "links", "channels", *shortcut),
        *("store", "queue", "mail", "owners", *_BUILDS_ON.get(kind, ()), f"policies/{kind}"),
        *("engine", *once, f"requests/{request}", "main"),
    )


@functools.cache
def inspect() -> Script:
    return _join("thin", "open", "store", "index", "inspect")


@functools.cache
def probe() -> Script:
    return _join("probe")
