"""Draws the flood as an SVG: when each job ran, and how long the small tenant waited."""

from collections.abc import Iterator

from benchmarks.chart import OURS, THEIRS, svg, text
from benchmarks.figures import Timeline
from benchmarks.harness import Results
from benchmarks.workloads.flood import JOB, SLOTS

_WIDTH, _LEFT, _SPAN, _TOP, _PANEL, _LANE = 760, 10, 730, 52, 92, 11


def draw(results: Results, caption: str) -> str:
    rows = {
        label: rounds[0]
        for label, rounds in results.rows.items()
        if label not in results.earlier.values() and isinstance(rounds[0], Timeline)
    }
    seconds = max((max(row.started, *row.flood) for row in rows.values()), default=0) + JOB
    scale, title = _SPAN / seconds, results.scenario.title
    key = "Each box is a job. Grey ones are the flood, and the blue one is the other tenant's."
    parts = [text(_LEFT, 20, title, 'font-size="14" font-weight="bold"'), text(_LEFT, 37, key)]
    y = _TOP
    for label, row in rows.items():
        parts += [f'<g transform="translate({_LEFT} {y})">', *_panel(label, row, scale), "</g>"]
        y += _PANEL
    for second in range(0, int(seconds) + 1, max(round(seconds / 5), 1)):
        x = _LEFT + second * scale
        parts.append(f'<path d="M{x:.1f} {y - 6}v5" stroke="{THEIRS}"/>')
        parts.append(text(x, y + 12, f"{second} s", 'text-anchor="middle"'))
    y += 22
    for line in caption.splitlines():
        y += 15
        parts.append(text(_LEFT, y, line, 'font-size="11"'))
    return svg(_WIDTH, y + 10, title, parts)


def _panel(label: str, row: Timeline, scale: float) -> Iterator[str]:
    wait = f"the other tenant waits {row.started - row.submitted:.2f} s"
    yield text(0, 16, f"{label}: {wait}", 'font-size="13" font-weight="bold"')
    came, began = row.submitted * scale, row.started * scale
    yield f'<path d="M{came:.1f} 22v10m0 -5H{began:.1f}m0 -5v10" stroke="{OURS}" stroke-width="2"/>'
    # Slots are filled in turn, since the jobs are all of one length.
    starts = sorted([(row.started, True), *((start, False) for start in row.flood)])
    boxes = ["", ""]
    for number, (start, small) in enumerate(starts):
        width, y = JOB * scale - 1, 35 + number % SLOTS * _LANE
        boxes[small] += f"M{start * scale:.1f} {y}h{width:.1f}v{_LANE - 1}h{-width:.1f}z"
    yield f'<path d="{boxes[0]}" fill="{THEIRS}" opacity="0.55"/>'
    yield f'<path d="{boxes[1]}" fill="{OURS}" stroke="{OURS}" stroke-width="2"/>'
