"""Joins the files under lua/ into one script for each kind and request."""

import functools
from pathlib import Path

from dlock._net.call import Script

_PACKAGE = Path(__file__).parent.parent
_LUA = _PACKAGE / "_lua" if (_PACKAGE / "_lua").is_dir() else _PACKAGE.parent / "lua"


def _join(*parts: str) -> Script:
    return Script(b"\n".join((_LUA / f"{part}.lua").read_bytes() for part in parts))


@functools.cache
def engine(kind: str, request: str) -> Script:
    """A script builds all its functions anew in every call, so each request has its own."""
    common = (
        "thin",
        "store",
        "queue",
        "mail",
        "owners",
    )
    policy = ("policies/lock", "policies/election") if kind == "election" else (f"policies/{kind}",)
    return _join(*common, *policy, "engine", f"requests/{request}", "main")


@functools.cache
def inspect() -> Script:
    return _join("thin", "store", "inspect")


@functools.cache
def probe() -> Script:
    return _join("probe")
