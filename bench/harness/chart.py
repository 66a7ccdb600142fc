"""The README's chart: a row for each job, and a mark for each system on a logarithmic scale of time.

It has no background, and only middle tones, so that it reads on a light page and on a dark one. Each system
has a shape as well as a colour.
"""

import math

from .results import Comparison
from .targets import PEERS, ROUND_TRIPS, TITLES, UNLIKE, best_peer, figure
from .wording import describe_link, number

WIDTH, LEFT, RIGHT, TOP, ROW = 880, 150, 690, 92, 34
INK = "#737d8a"
BLUE = "#2f81f7"
MARKS = {
    "hither": f'<circle r="7" fill="{BLUE}"/>',
    "bare-fuse": f'<path d="M0 -9V9" stroke="{INK}" stroke-width="2.5"/>',
    "sshfs": '<path d="M-4.5 -4.5h9v9h-9z" fill="#d9730d"/>',
    "rclone": '<path d="M0 -6L6 5H-6z" fill="#1f9d6b"/>',
    "moosefs": '<path d="M0 -6.5L6.5 0 0 6.5 -6.5 0z" fill="#b566d9"/>',
    "cephfs": '<path d="M-5 -5L5 5M-5 5L5 -5" stroke="#e5534b" stroke-width="2.5"/>',
}
# Off the row's line, so that peers with the same time do not hide each other.
LIFTS = {"sshfs": 7, "rclone": 3, "moosefs": -3, "cephfs": -7}


def _text(x: float, y: float, words: str, anchor: str = "start", style: str = "") -> str:
    return f'<text x="{x:.1f}" y="{y + 4.5:.1f}" text-anchor="{anchor}"{style}>{words}</text>'


def _mark(system: str, x: float, y: float) -> str:
    return f'<g transform="translate({x:.1f} {y:.1f})">{MARKS[system]}</g>'


def _line(x1: float, y1: float, x2: float, y2: float) -> str:
    return f'<path d="M{x1:.1f} {y1:.1f}L{x2:.1f} {y2:.1f}" stroke="{INK}" stroke-opacity=".3"/>'


def _time(seconds: float) -> str:
    return f"{number(seconds * 1000, 2)} ms" if seconds < 0.995 else f"{number(seconds, 2)} s"


def _verdict(results: Comparison, job: str, y: float) -> list[str]:
    seconds, peer = figure(results, "hither", job), best_peer(results, job)
    if seconds is None:
        return []
    parts = [_text(RIGHT + 70, y, _time(seconds), "end", f' fill="{BLUE}" font-weight="600"')]
    if peer:
        ratio = number(max(peer[0] / seconds, seconds / peer[0]), 2)
        parts.append(_text(WIDTH - 10, y, f"{ratio}× {'faster' if seconds <= peer[0] else 'slower'}", "end"))
    return parts


def draw(results: Comparison) -> str | None:
    """None if the results have nothing to show."""
    # Hither comes last, so that its mark lies on top.
    times = {(system, job): seconds for system in ("bare-fuse", *PEERS, "hither") for job in ROUND_TRIPS
             if (system, job) not in UNLIKE and (seconds := figure(results, system, job))}
    if not times:
        return None
    lowest = math.floor(math.log10(min(times.values())))
    highest = math.floor(math.log10(max(times.values()))) + 1
    bottom = TOP + ROW * len(ROUND_TRIPS)

    def x_of(seconds: float) -> float:
        return LEFT + (RIGHT - LEFT) * (math.log10(seconds) - lowest) / (highest - lowest)

    title = f"Time to finish each job over a link of {describe_link(results['link'])}"
    parts = [f"<title>{title}</title>", _text(10, 18, title, style=' font-size="16" font-weight="600"'),
             _text(RIGHT + 70, TOP - 12, "Hither", "end"),
             _text(WIDTH - 10, TOP - 12, "vs. best peer", "end"),
             _text((LEFT + RIGHT) / 2, bottom + 36, "logarithmic scale; further left is faster", "middle")]
    shown = [system for system in MARKS if any(name == system for name, _ in times)]
    for index, system in enumerate(shown):
        parts += [_mark(system, 18 + 112 * index, 52), _text(31 + 112 * index, 52, TITLES[system])]
    for power in range(lowest, highest + 1):
        x = x_of(10.0 ** power)
        label = f"{10.0 ** (power + 3):g} ms" if power < 0 else f"{10 ** power:,} s"
        parts += [_line(x, TOP, x, bottom), _text(x, bottom + 14, label, "middle")]
    for index, job in enumerate(ROUND_TRIPS):
        y = TOP + ROW * (index + 0.5)
        parts += [_text(LEFT - 12, y, job, "end"), _line(LEFT, y, RIGHT, y), *_verdict(results, job, y)]
        parts += [_mark(system, x_of(seconds), y - LIFTS.get(system, 0))
                  for (system, name), seconds in times.items() if name == job]
    height = bottom + 52
    return "\n".join([f'<svg xmlns="http://www.w3.org/2000/svg" width="{WIDTH}" height="{height}" '
                      f'viewBox="0 0 {WIDTH} {height}" role="img" fill="{INK}" font-size="13" '
                      'font-family="system-ui, Helvetica, Arial, sans-serif">', *parts, "</svg>\n"])
