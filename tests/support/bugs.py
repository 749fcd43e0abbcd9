"""Realistic bugs to plant in a copy of the source, to show that the checkers can fail."""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Each is a file, what is right in it, and what is planted instead.
BUGS = {
    "release-checks-no-owner": (
        "lua/requests/update.lua",
        "entry = leave(entry, wish)",
        "entry = leave(entry or engine.find(state.newest or wish.id), wish)",
    ),
    "stale-grant-believed": (
        "dlock/_core/ledger.py",
        " or report.stamp != entry.stamp or self.now() >= entry.deadline:",
        " or report.stamp > entry.stamp or self.now() >= entry.deadline:",
    ),
    "resend-counted-twice": (
        "lua/requests/latch.lua",
        "if receipt then",
        "if receipt and request.delete then",
    ),
    "lease-counted-from-the-reply": (
        "dlock/_core/ledger.py",
        "entry.deadline = reply.sent + trusted(lease)",
        "entry.deadline = self.now() + trusted(lease)",
    ),
    "newcomer-jumps-a-fair-queue": (
        "lua/engine.lua",
        "or not (entry.fair or owed(head))",
        "or not owed(head) or entry.count == 1",
    ),
    "token-restarts-with-the-key": (
        "lua/open.lua",
        "math.max(tonumber(state.last) + 1, micros)",
        "tonumber(state.last) + 1",
    ),
    "nap-is-never-ended": (
        "lua/requests/update.lua",
        "if state.nap and not request.wishes[1] then",
        "if state.nap and not request.wishes then",
    ),
    "shortcut-ignores-readers": (
        "lua/shortcuts/update.lua",
        "state.cursor or state.readers or state.lingering",
        "state.cursor or state.lingering",
    ),
    "hand-off-tells-nobody": (
        "lua/engine.lua",
        "        grant(head)\n        mail.tell(head)\n",
        "        grant(head)\n",
    ),
}


def plant(name, directory):
    """Copies the source into the directory. Returns the environment in which that copy is used."""
    for part in ("dlock", "lua"):
        shutil.copytree(ROOT / part, directory / part, ignore=shutil.ignore_patterns("__pycache__"))
    file, right, wrong = BUGS[name]
    source = (directory / file).read_text()
    assert source.count(right) == 1, f"{name} no longer applies to {file}"
    (directory / file).write_text(source.replace(right, wrong))
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(directory), str(ROOT / "tests")])}
