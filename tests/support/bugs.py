"""Realistic bugs to plant in a copy of the source, to show that the checkers can fail."""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Each is a file, what is right in it, and what is planted instead.
BUGS = {
    "release-checks-no-owner": (
        "lua/requests/update.lua",
        "entry = leave(entry, update)",
        "entry = leave(entry or engine.find(state.newest or update.id), update)",
    ),
    "stale-grant-believed": (
        "dlock/_state/entry.py",
        "if grant.stamp != self.stamp or now >= self.deadline:",
        "if grant.stamp > self.stamp or now >= self.deadline:",
    ),
    "resend-counted-twice": (
        "lua/requests/latch.lua",
        "if receipt then",
        "if receipt and request.delete then",
    ),
    "lease-counted-from-the-reply": (
        "dlock/_state/entry.py",
        "self.result = sent + trusted(lease)",
        "self.result = now + trusted(lease)",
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
        "if state.nap and not request.updates[1] then",
        "if state.nap and not request.updates then",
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
