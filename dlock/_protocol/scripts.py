"""Builds scripts from the modules under lua/, since Redis has no `require`."""

import functools
import re
from collections.abc import Iterator, Mapping
from pathlib import Path

from dlock._transport.request import Script

_PACKAGE = Path(__file__).parent.parent
_LUA = _PACKAGE / "_lua" if (_PACKAGE / "_lua").is_dir() else _PACKAGE.parent / "lua"
_REQUIRE = re.compile(r"require\('([^']+)'\)")


def _code_of(module: str) -> list[str]:
    lines = (_LUA / f"{module}.lua").read_text("utf-8").splitlines()
    return [line for line in lines if not line.lstrip().startswith("--")]


def _variable(module: str | None) -> str:
    return "module_" + module.replace("/", "_") if module else "nil"


def link(main: str, choices: Mapping[str, str | None]) -> str:
    """The module `main` and all that it requires, as one script.

    Each module becomes a block, placed before the first line that requires it, and its final
    `return` sets the variable that stands for it. So a module runs once, and only if that line is
    reached. `choices` says which module a name such as `<policy>` means, or that it is nil.
    """
    placed: list[str] = []

    def chosen(name: str) -> str | None:
        return choices.get(name, name)

    def lines_of(module: str) -> Iterator[str]:
        for line in _code_of(module):
            for required in map(chosen, _REQUIRE.findall(line)):
                if required and required not in placed:
                    placed.append(required)
                    yield from ("do", *lines_of(required), "end")
            code = _REQUIRE.sub(lambda match: _variable(chosen(match[1])), line)
            yield code if module == main else re.sub("^return ", f"{_variable(module)} = ", code)

    body = list(lines_of(main))
    return "\n".join([f"local {_variable(module)}" for module in placed] + body)


def modules_for(kind: str, request: str) -> dict[str, str | None]:
    """The choices that lua/main.lua and lua/engine.lua leave open."""
    has_fast_paths = kind == "lock" and request in ("acquire", "update")
    return {
        "<thin>": "thin" if has_fast_paths else None,
        "<shortcut>": f"shortcuts/{request}" if has_fast_paths else None,
        "<policy>": f"policies/{kind}",
        "<handler>": f"requests/{request}",
    }


@functools.cache
def engine(kind: str, request: str) -> Script:
    """Redis builds a script's functions again in every call, so each request has its own script."""
    source = link("main", modules_for(kind, request))
    return Script(f"-- dlock {kind} {request}\n{source}".encode())


@functools.cache
def inspect() -> Script:
    return Script(link("inspect", {}).encode())


@functools.cache
def payload() -> Script:
    return Script(link("payload", {}).encode())


@functools.cache
def probe() -> Script:
    return Script(link("probe", {}).encode())
