"""Draws a few seconds of a history as an SVG: a lane for each name, a colour for each worker."""

from html import escape

from .crew import WORKERS

WIDTH, LEFT, RIGHT, TOP, LANE, ROW = 1100, 120, 20, 78, 38, 7
COLOURS = "#0072b2", "#009e73", "#e69f00", "#8e6bbf"
RED, INK, GREY = "#d1242f", "#1f2328", "#656d76"
FINEST = 0.8  # pixels; a shorter grant is drawn this wide


def _text(x, y, words, colour=INK, anchor="start"):
    place = f'x="{x:.1f}" y="{y}" fill="{colour}" text-anchor="{anchor}"'
    return f"<text {place}>{escape(words)}</text>"


def _box(x, y, width, height, colour):
    return f'<rect x="{x:.1f}" y="{y}" width="{width:.1f}" height="{height}" fill="{colour}"/>'


def _mark(x, y, excused):
    paint = f'fill="{"white" if excused else RED}" stroke="{RED}" stroke-width="2"'
    return f'<circle cx="{x:.1f}" cy="{y}" r="4.5" {paint}/>'


class Timeline:
    def __init__(self, history, findings, since, until):
        self._history, self._since, self._until = history, since, until
        # Errors that a fault explains are too many to draw.
        shown = [f for f in findings if not (f.excused and f.kind.startswith(("lost", "unavail")))]
        self._findings = [finding for finding in shown if since <= finding.time <= until]
        names = [part for name in history.names for part in history.parts(name)]
        self._names = list(dict.fromkeys(names + [f.name for f in self._findings]))
        self._bottom = TOP + LANE * len(self._names)

    def _x(self, time):
        share = (time - self._since) / (self._until - self._since)
        return LEFT + min(max(share, 0), 1) * (WIDTH - LEFT - RIGHT)

    def _faults(self):
        for fault in self._history.faults:
            if self._since <= fault.end and fault.start <= self._until:
                x, label = self._x(fault.start), fault.kind
                width = max(self._x(fault.end) - x, 2)
                yield _box(x, TOP - 20, width, self._bottom - TOP + 20, "#ffe3e0")
                label += "" if fault.worker is None else f" {fault.worker}"
                yield _text(min(x, WIDTH - 7 * len(label)), TOP - 26, label, RED)

    def _lane(self, name, y):
        yield _text(LEFT - 10, y + LANE // 2 + 4, name, anchor="end")
        yield _box(LEFT, y, WIDTH - LEFT - RIGHT, 1, "#d0d7de")
        bars = [{} for _ in range(WORKERS)]
        for grant in self._history.grants:
            if grant.name == name and self._since <= grant.end and grant.start <= self._until:
                x = round(self._x(grant.start))
                bars[grant.worker][x] = max(self._x(grant.end) - self._x(grant.start), FINEST)
        for worker, widths in enumerate(bars):
            top = y + 5 + worker * ROW
            path = "".join(f"M{x} {top}v{ROW}h{w:.1f}v-{ROW}z" for x, w in widths.items())
            yield f'<path d="{path}" fill="{COLOURS[worker]}"/>'
        for finding in self._findings:
            if finding.name == name:
                x = self._x(finding.time)
                yield _mark(x, y + LANE // 2, finding.excused)
                label = finding.kind
                left = x + 7 * len(label) > WIDTH - RIGHT
                yield _box(
                    x + (-8 - 6.2 * len(label) if left else 7),
                    y + 12,
                    6.2 * len(label),
                    14,
                    "white",
                )
                yield _text(x + (-9 if left else 9), y + 23, label, RED, "end" if left else "start")

    def _axis(self):
        yield _box(LEFT, self._bottom, WIDTH - LEFT - RIGHT, 1, GREY)
        start = self._history.start
        for second in range(int(self._since - start), int(self._until - start) + 1):
            if start + second >= self._since:
                x = self._x(start + second)
                yield _box(x, self._bottom, 1, 5, GREY)
                yield _text(x, self._bottom + 18, f"{second} s", GREY, "middle")

    def _legend(self):
        y = self._bottom + 44
        for worker, colour in enumerate(COLOURS):
            yield _box(x := LEFT + worker * 165, y - 8, 18, ROW, colour)
            yield _text(x + 24, y, f"valid grant, worker {worker}")
        for x, excused, label in (
            (LEFT + 670, True, "the guarantees allow it"),
            (LEFT + 850, False, "violation"),
        ):
            yield _mark(x, y - 4, excused)
            yield _text(x + 10, y, label)

    def svg(self, title):
        height = self._bottom + 60
        parts = [
            f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}"'
            ' font-family="Helvetica, Arial, sans-serif" font-size="12">',
            _box(0, 0, WIDTH, height, "white"),
            f'<g font-size="15">{_text(LEFT, 24, title)}</g>',
            *self._faults(),
        ]
        for n, name in enumerate(self._names):
            parts += self._lane(name, TOP + n * LANE)
        return "\n".join([*parts, *self._axis(), *self._legend(), "</svg>\n"])


def draw(title, history, findings, seconds=8.0):
    """The seconds around the first violation; or else those with the most kinds of event."""

    def variety(since):
        faults = {f.kind for f in history.faults if since <= f.start and f.end <= since + seconds}
        found = {f.kind for f in findings if since <= f.time <= since + seconds}
        return len(faults) + 2 * len(found)

    starts = [finding.time - seconds / 2 for finding in findings if not finding.excused][:1]
    starts = starts or [fault.start - history.lease for fault in history.faults]
    since = max(starts, key=variety, default=history.start)
    since = max(min(since, history.end - seconds), history.start)
    timeline = Timeline(history, findings, since, min(since + seconds, history.end))
    return timeline.svg(f"{title}, with a lease of {history.lease:g} s")
