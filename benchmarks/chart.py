"""Draws a run's main results as an SVG."""

from collections.abc import Iterator, Mapping
from html import escape
from statistics import median

from benchmarks.figures import Figure
from benchmarks.harness import Results

_RATE = "cycles/s, more is better"
PANELS = (
    ("uncontended", Figure.RATE, _RATE),
    ("asyncio", Figure.RATE, _RATE),
    ("contended", Figure.RATE, _RATE),
    ("contended", Figure.WORST_WAIT, "worst wait in ms, less is better"),
    ("distant", Figure.RATE, _RATE),
    ("distant", Figure.WORST_WAIT, "worst wait in ms, less is better"),
)

# Middle tones on no background: an image cannot know the theme of the page around it.
_INK, OURS, THEIRS = "#768390", "#2f81f7", "#9aa4af"
_WIDTH, _HEIGHT, _LABELS, _BARS, _ROW, _MARGIN = 420, 180, 130, 215, 20, 10


def draw(run: Mapping[str, Results], caption: str) -> str:
    panels = [(run[name], *rest) for name, *rest in PANELS if name in run and run[name].rows]
    parts = []
    for number, panel in enumerate(panels):
        x, y = _MARGIN + number % 2 * _WIDTH, number // 2 * _HEIGHT
        parts += [f'<g transform="translate({x} {y})">', *_panel(*panel), "</g>"]
    y = (len(panels) + 1) // 2 * _HEIGHT
    for line in ("Bars are medians, and lines the range over the rounds.", *caption.splitlines()):
        y += 15
        parts.append(text(_MARGIN, y, line, 'font-size="11"'))
    return svg(2 * _WIDTH + _MARGIN, y + _MARGIN, "dlock beside other Redis locks", parts)


def svg(width: int, height: int, title: str, parts: list[str]) -> str:
    head = (
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        f'viewBox="0 0 {width} {height}" font-family="sans-serif" font-size="12" fill="{_INK}">'
    )
    return "\n".join([head, f"<title>{escape(title)}</title>", *parts, "</svg>\n"])


def _panel(results: Results, figure: Figure, unit: str) -> Iterator[str]:
    yield text(0, 22, results.scenario.title, 'font-size="14" font-weight="bold"')
    yield text(0, 38, unit)
    labels = [label for label in results.rows if label not in results.earlier.values()]
    rows = {label: results.values(label, figure) for label in labels}
    scale = _BARS / (max(map(max, rows.values()), default=0) or 1)
    for number, (label, values) in enumerate(rows.items()):
        y = 56 + number * _ROW
        low, high = _LABELS + min(values) * scale, _LABELS + max(values) * scale
        bar = max(median(values) * scale, 1)
        colour = OURS if label.startswith("dlock") else THEIRS
        yield text(_LABELS - 8, y + 4, label, 'text-anchor="end"')
        yield f'<rect x="{_LABELS}" y="{y - 7}" width="{bar:.1f}" height="14" fill="{colour}"/>'
        yield f'<path d="M{low:.1f} {y}H{high:.1f}" stroke="#636e7b" stroke-width="2"/>'
        yield text(high + 6, y + 4, format(median(values), figure.spec))


def text(x: float, y: float, words: str, style: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" {style}>{escape(words)}</text>'
