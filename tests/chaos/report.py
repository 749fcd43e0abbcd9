"""Figures by fault. Those of separate segments add up."""

import bisect
from collections import Counter, defaultdict

from . import checker
from .faults import FAULTS

CALM, STALL = "none", "longest stall"


def tally(history, findings):
    """Whatever happens between the start of one fault and the next is put down to the first."""
    starts = [fault.start for fault in history.faults]
    kinds, rows = [CALM, *(fault.kind for fault in history.faults)], defaultdict(Counter)

    def row(time):
        return rows[kinds[bisect.bisect(starts, time)]]

    for fault in history.faults:
        rows[fault.kind]["faults"] += 1
    # A multilock's grant counts once.
    for start in {grant.id: grant.start for grant in history.grants}.values():
        row(start)["grants"] += 1
    for grant in checker.sure_of_place(history):
        row(grant.start)["fair waits"] += 1
    rows[CALM].update(counted=len(history.counted), passed=len(history.passed))
    rows[CALM].update(woken=len(checker.sure_of_notify(history)))
    for finding in findings:
        row(finding.time)[finding.kind] += 1
        row(finding.time)["violations"] += not finding.excused
    for _, since, until in checker.silences(history):
        figures = row((since + until) / 2)
        figures[STALL] = max(figures[STALL], until - since)
    return rows


def _add(rows):
    total = Counter()
    for row in rows:
        longest = max(total[STALL], row.get(STALL, 0))
        total.update(row)
        total[STALL] = longest
    return total


def _cells(lock, row):
    stale = row["stale write accepted"] + row["stale write refused"]
    return [
        lock,
        *(f"{row[column]:,}" for column in ("faults", "grants", "overlap")),
        f"{row['regression']:,}" if lock == "dlock" else "n/a",
        f"{stale:,}",
        f"{row['stale write refused']:,}",
        f"{row[STALL]:.2f} s",
    ]


def table(results):
    """In Markdown, from each segment's `lock` and `rows`."""
    head = "Fault|Lock|Injected|Grants|Overlaps|Token regressions|Stale writes|Fenced off"
    lines = [[*head.split("|"), "Longest stall"], ["---"] * 2 + ["--:"] * 7]
    for kind in CALM, *FAULTS, "all":
        for lock in sorted({result["lock"] for result in results}):
            segments = [result["rows"] for result in results if result["lock"] == lock]
            if rows := [row for s in segments for k, row in s.items() if kind in (k, "all")]:
                lines.append([kind, *_cells(lock, _add(rows))])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def summary(results):
    total = _add(row for r in results if r["lock"] == "dlock" for row in r["rows"].values())
    return (
        f"dlock: {total['violations']:,} violations. Also checked: {total['fair waits']:,} fair"
        f" waits, {total['woken']:,} notified waits, {total['counted']:,} count-downs and"
        f" {total['passed']:,} passes of a barrier."
    )
