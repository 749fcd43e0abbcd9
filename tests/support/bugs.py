"""Realistic bugs to plant in a copy of the source, to show that the checkers can fail."""

import os
import shutil
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Each is a file, what is right in it, and what is planted instead.
SAFETY_BUGS = {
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
        "status.ticket, sent + trusted(lease)",
        "status.ticket, now + trusted(lease)",
    ),
    "token-restarts-with-the-key": (
        "lua/hash.lua",
        "call.micros > last and call.micros_text or ",
        "",
    ),
    "shortcut-ignores-readers": (
        "lua/shortcuts/update.lua",
        "hash.thin_holder or state.readers or state.lingering",
        "hash.thin_holder or state.lingering",
    ),
    "dead-workers-job-is-dropped": (
        "lua/policies/jobs.lua",
        "if entry.finished then",
        "if entry.finished or entry.deadline <= now then",
    ),
    "late-copy-is-run": ("lua/window.lua", " or now >= tonumber(ARGV[5])", ""),
    "resent-submit-counted-twice": ("lua/requests/submit.lua", "once(submit)", "submit()"),
    "key-exceeds-its-limit": ("lua/scheduler.lua", "key.running < limits", "key.running <= limits"),
}

# These serve waiters out of turn.
ORDER_BUGS = {
    "newcomer-jumps-a-fair-queue": (
        "lua/engine.lua",
        "or not (entry.fair or barging.is_owed(head))",
        "or not barging.is_owed(head) or entry.count == 1",
    ),
    "starving-head-is-passed": (
        "lua/engine.lua",
        "not (entry.fair or barging.is_owed(head))",
        "not (entry.fair or head.fair)",
    ),
    "head-starves-for-longer": ("lua/barging.lua", "STARVING = 50", "STARVING = 70"),
    "thin-barge-outlasts-the-nap": (
        "lua/thin.lua",
        "now >= tonumber(nap) or ",
        "",
    ),
    "returning-waiter-goes-last": (
        "lua/engine.lua",
        "entry.ticket = request.ticket or entry.stamp",
        "entry.ticket = entry.stamp",
    ),
}

# These only keep a waiter waiting.
PROGRESS_BUGS = {
    "hand-off-tells-nobody": (
        "lua/engine.lua",
        "        grant(head)\n        mail.tell(head)\n",
        "        grant(head)\n",
    ),
    "shortcut-tells-nobody": (
        "lua/shortcuts/update.lua",
        "  channels.publish(channel, channels.status_of(head))\n",
        "",
    ),
    "nonfair-head-is-not-woken": (
        "lua/engine.lua",
        "          store.put(state)\n          mail.tell(head)\n",
        "          store.put(state)\n",
    ),
    "dead-waiter-is-served": ("lua/channels.lua", "channel)[2] ~= 0", "channel)[2] ~= nil"),
    "nap-is-never-ended": (
        "lua/requests/update.lua",
        "barging.end_nap(true)",
        "barging.end_nap()",
    ),
    "napping-head-sets-no-alarm": (
        "lua/engine.lua",
        "barging.end_of_callers_nap() or state.due",
        "state.due",
    ),
    "expiry-check-is-never-booked": (
        "dlock/_session/expiry.py",
        "if waiter and after <= waiter.options.lease / 2:",
        "if waiter and after <= 0.05:",
    ),
    "hand-off-renews-the-lease": (
        "lua/engine.lua",
        "        grant(head)\n",
        "        grant(head)\n        engine.renew(head, request.lease)\n",
    ),
    "earlier-expiry-is-not-announced": (
        "lua/engine.lua",
        "    correct_timer(waiters.head())\n",
        "",
    ),
    "next-head-is-not-warned": (
        "lua/engine.lua",
        "  correct_timer(may_be_head and state.stale and waiters.head())\n",
        "",
    ),
    "grant-does-not-warn-the-next": (
        "lua/engine.lua",
        "    dequeue(entry)\n  end\n  local is_reentry",
        "    waiters.unlink(entry)\n  end\n  local is_reentry",
    ),
    "dead-head-keeps-the-warning": ("lua/engine.lua", " or (state.stale or 0) > now)", ")"),
    "blocking-head-is-not-watched": ("lua/engine.lua", "INTERVAL = 500", "INTERVAL = 5000"),
    "readers-enter-one-at-a-time": (
        "lua/engine.lua",
        "        mail.tell(head)\n      else\n",
        "        return mail.tell(head)\n      else\n",
    ),
    "rate-alarm-is-never-told": ("lua/scheduler.lua", "    mail.tell(waiter)\n", ""),
    "raised-limit-frees-no-key": (
        "lua/scheduler.lua",
        "    state.recheck = store.get(FULL).length\n",
        "",
    ),
    "waiter-renews-late": (
        "dlock/_state/entry.py",
        "ASIDE else sent + lease / 3",
        "ASIDE else sent + lease / 2",
    ),
    "new-subscription-asks-nothing": (
        "dlock/_state/entry.py",
        "        elif self.state in (QUEUED, HELD):\n            self.send_at = min(",
        "        elif self.state is HELD:\n            self.send_at = min(",
    ),
}

# These break no promise that a schedule can show, but make the thin lock differ from the engine.
THIN_BUGS = {
    "thin-renewal-ends-early": (
        "lua/thin.lua",
        "- math.floor(last / 1000)",
        "- math.ceil(last / 1000)",
    ),
}

# For the chaos run alone: the model has no transactions.
WRITE_BUGS = {
    "transaction-checks-no-grant": (
        "lua/requests/transaction.lua",
        "elseif not is_held(ARGV[COMMON_ARGUMENTS + i], grant) then",
        "elseif not grant then",
    ),
}

BUGS = SAFETY_BUGS | ORDER_BUGS | PROGRESS_BUGS | THIN_BUGS | WRITE_BUGS


def plant(name, directory):
    """Copies the source into the directory. Returns the environment in which that copy is used."""
    for part in ("dlock", "lua"):
        shutil.copytree(ROOT / part, directory / part, ignore=shutil.ignore_patterns("__pycache__"))
    file, right, wrong = BUGS[name]
    source = (directory / file).read_text()
    assert source.count(right) == 1, f"{name} no longer applies to {file}"
    (directory / file).write_text(source.replace(right, wrong))
    return os.environ | {"PYTHONPATH": os.pathsep.join([str(directory), str(ROOT / "tests")])}
