"""Figures by fault. Those of separate segments add up."""

import bisect
from collections import Counter, defaultdict

from . import campaigns, checker, progress
from .causes import LONG_LEASE, Causes
from .history import State
from .menus import FAULTS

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
        row(grant.start)["waits"] += 1
    rows[CALM].update(counted=len(history.counted), passed=len(history.passed))
    rows[CALM].update(woken=len(checker.sure_of_notify(history)))
    rows[CALM].update(jobs=len(history.submitted) if history.drained else 0)
    rows[CALM].update(landed=len(history.landed), fenced=len(history.fenced))
    hung = {grant.id for grant in history.grants if grant.hung}
    steady = {g.id for g in history.grants if g.max_hold and g.end > g.start + g.max_hold}
    rows[CALM].update(hangs=len(hung), steady=len(steady))
    rows[CALM].update(raised=sum(errors > 0 for *_, errors in history.stood))
    rows[CALM].update(retries=len(list(campaigns.comebacks(history))))
    rows[CALM]["seconds"] = history.end - history.start
    rows[CALM]["lag"] = Causes(history).lag.cover(history.start, history.end)
    for outage in history.outages:
        if outage.state == State.PLANNED and history.lease >= LONG_LEASE:
            held = {g.id for g in history.grants if g.start < outage.end and outage.start < g.end}
            row(outage.start).update({"planned": 1, "planned holds": len(held)})
    for finding in findings:
        allowed = finding.kind in ("overlap", "regression") and finding.excused
        row(finding.time)[f"allowed {finding.kind}" if allowed else finding.kind] += 1
        row(finding.time)["violations"] += not finding.excused
    for since, until in progress.silences(history):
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
        *(f"{row[column]:,}" for column in ("faults", "grants", "overlap", "allowed overlap")),
        *(
            f"{row[c]:,}" if lock == "dlock" else "n/a"
            for c in ("regression", "allowed regression")
        ),
        f"{stale:,}",
        f"{row['stale write refused']:,}",
        f"{row['lost hold'] + row['lost hold by lag']:,}",
        f"{row['unavailable'] + row['unavailable by lag'] + row['error']:,}",
        f"{row[STALL]:.2f} s",
    ]


def table(results):
    """In Markdown, from each segment's `lock` and `rows`."""
    head = [
        "Fault",
        "Lock",
        "Injected",
        "Grants",
        "Overlaps",
        "Allowed overlaps",
        "Token regressions",
    ]
    head += ["Allowed regressions", "Stale writes", "Fenced off", "Lost holds", "Other errors"]
    lines = [[*head, "Longest stall"], ["---"] * 2 + ["--:"] * (len(head) - 1)]
    for kind in CALM, *FAULTS, "all":
        for lock in sorted({result["lock"] for result in results}):
            segments = [result["rows"] for result in results if result["lock"] == lock]
            if rows := [row for s in segments for k, row in s.items() if kind in (k, "all")]:
                lines.append([kind, *_cells(lock, _add(rows))])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def summary(results):
    total = _add(row for r in results if r["lock"] == "dlock" for row in r["rows"].values())
    by_lag = total["lost hold by lag"] + total["unavailable by lag"]
    return (
        f"dlock: {total['violations']:,} violations. Also checked: {total['waits']:,} waits in a"
        f" queue, {total['woken']:,} notified waits, {total['counted']:,} count-downs,"
        f" {total['jobs']:,} jobs, {total['landed']:,} transactions that landed and"
        f" {total['fenced']:,} that Redis refused,"
        f" {total['passed']:,} passes of a barrier, and {total['planned holds']:,} holds during"
        f" {total['planned']:,} planned changes with a long lease. {total['hangs']:,} holders"
        f" hung, and {total['steady']:,} outlasted their max_hold by heartbeats. Leaders raised"
        f" {total['raised']:,} errors, and led again after {total['retries']:,} of them."
        " Some worker or server was held"
        f" up for {total['lag'] / (total['seconds'] or 1):.0%} of the time, which alone explains"
        f" {by_lag:,} errors."
    )
