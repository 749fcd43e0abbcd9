"""Joins the files under lua/ into one script for each kind."""

import functools
from pathlib import Path

from dlock._net.call import Script

_PACKAGE = Path(__file__).parent.parent
_LUA = _PACKAGE / "_lua" if (_PACKAGE / "_lua").is_dir() else _PACKAGE.parent / "lua"


def _join(*parts: str) -> Script:
    return Script(b"\n".join((_LUA / f"{part}.lua").read_bytes() for part in parts))


@functools.cache
def engine(kind: str) -> Script:
    return _join(
        "thin", "store", "queue", "mail", "owners", f"policies/{kind}", "engine", "requests", "main"
    )


@functools.cache
def inspect() -> Script:
    return _join("thin", "store", "inspect")
