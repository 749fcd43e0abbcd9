"""Generates the public classes for threads from those for asyncio.

With --check it writes nothing, and fails if a generated file is out of date. In a source file, a
definition that follows the comment `# Only in asyncio` is left out, as is a paragraph of a
docstring that starts with "In asyncio".
"""

import ast
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
SOURCES = "client.py", "election.py", "locks.py", "scheduled.py", "synchronizers.py"
ONLY_IN_ASYNCIO = "# Only in asyncio"
HEADER = "# Generated from {} by `make generate`. Do not edit.\n"

_TYPE = r"((?:[^\[\]]|\[[^\[\]]*\])+)"  # with at most one level of brackets inside

# Applied in this order
REPLACEMENTS = {
    # Syntax
    r"\basync (def|with|for)\b": r"\1",
    r"\bawait ": "",
    r"\b(__)?a(enter__|exit__|close)\b": r"\1\2",
    # Types and names
    r"\bAwaitable\[T\] \| T": "T",
    rf"\b(?:Steps|Awaitable)\[{_TYPE}\]": r"\1",
    r"\bAsyncGenerator\b": "Iterator",
    r"\bAsyncValkey\b": "Valkey",
    r"\bcheck_async_function\b": "check_function",
    r"\b_api\.tasks\b": "_api.threads",
    r"\bredis\.asyncio\b": "redis",
    r"\bimport asyncio\b": "import threading",
    r"\basyncio\.(Event|Condition|Barrier)\b": r"threading.\1",
    # Docstrings
    r"\n\n +In asyncio[^\"]*?(\n +\"\"\")": r"\1",
    r" Await it\.": "",
    r"\ban async function\b": "a function",
    r"\ban asyncio client\b": "a blocking client",
    r"\btask(s?)\b": r"thread\1",
}


def without_asyncio_only(source: str) -> str:
    lines: list[str | None] = list(source.splitlines(keepends=True))
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef):
            comment = min(part.lineno for part in [node, *node.decorator_list]) - 2
            if (lines[comment] or "").strip() == ONLY_IN_ASYNCIO:
                for number in range(comment, node.end_lineno or 0):
                    lines[number] = None
    return "".join(line for line in lines if line is not None)


def ruff(text: str, target: Path, *arguments: str) -> str:
    command = [sys.executable, "-m", "ruff", *arguments, "--quiet", "--stdin-filename", str(target)]
    return subprocess.run(command, input=text, stdout=subprocess.PIPE, text=True, check=True).stdout


def generate(source: Path, target: Path) -> str:
    text = without_asyncio_only(source.read_text())
    for pattern, replacement in REPLACEMENTS.items():
        text = re.sub(pattern, replacement, text)
    text = HEADER.format(source.relative_to(ROOT).as_posix()) + text
    text = ruff(text, target, "check", "--fix", "--select", "F401,I")  # unused and unsorted imports
    return ruff(text, target, "format")


def main(only_check: bool) -> None:
    for name in SOURCES:
        source, target = (
            ROOT / "dlock" / "_api" / folder / name for folder in ("tasks", "threads")
        )
        text = generate(source, target)
        if not only_check:
            target.write_text(text)
        elif not target.exists() or target.read_text() != text:
            sys.exit(f"{target.relative_to(ROOT)} is out of date; run `make generate`")


if __name__ == "__main__":
    main("--check" in sys.argv[1:])
