"""Takes one segment from its plan to its verdict, which it leaves beside the history."""

import json
import time

from . import checker, history, report, segment, timeline


def run_and_judge(plan, directory, deadline=float("inf")):
    if time.monotonic() > deadline:
        return None
    return judge(plan, directory, segment.run(plan, directory, deadline))


def judge(plan, directory, trouble=None):
    past = history.read(directory)
    findings = checker.check(past)
    violations = [finding for finding in findings if not finding.excused]
    first = {finding.kind: finding for finding in reversed(violations)}.values()
    result = {
        "plan": str(plan),
        "lock": plan.lock,
        "rows": report.tally(past, findings),
        "violations": [finding.kind for finding in violations],
        "examples": [
            f"{f.kind} at {f.time - past.start:.3f} s, {f.name}: {f.detail}" for f in first
        ],
        "trouble": trouble,
    }
    (directory / "result.json").write_text(json.dumps(result))
    (directory / "timeline.svg").write_text(timeline.draw(str(plan), past, findings))
    return result
