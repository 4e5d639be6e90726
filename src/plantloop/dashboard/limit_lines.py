"""The lines and labels of trip, alarm and interlock limits on a trend."""

from collections.abc import Sequence
from typing import Any

from plantloop.dashboard.snapshot import TrendLimit

# Each kind's colour, dashes, and place of its label along the line, which keeps the kinds apart.
_STYLES: dict[str, tuple[str, Any, str]] = {
    "trip": ("#96403c", "solid", "Start"),
    "alarm": ("#85650f", [8, 3], "Middle"),
    "interlock": ("#66578c", [8, 3, 2, 3], "End"),
}
_OFF_SCALE = "#555d64"
_LABEL_SHARE = 0.14  # of the axis: the height of a label
_MAX_IN_LABEL = 3


def within_reach(limits: Sequence[TrendLimit], low: float, high: float) -> list[float]:
    """Return the limits that an axis may be widened for, leaving the trend half of its height."""
    chosen: list[float] = []
    for limit in sorted(limits, key=lambda each: max(low - each.value, each.value - high)):
        if max(high, limit.value, *chosen) - min(low, limit.value, *chosen) <= 2 * (high - low):
            chosen.append(limit.value)
    return chosen


def mark_lines(limits: Sequence[TrendLimit], low: float, high: float) -> list[dict[str, Any]]:
    """Return ECharts' mark lines. Limits beyond the axis are named outside that end of it."""
    known = sorted({(each.value, each.kind) for each in limits if each.kind in _STYLES})
    marks = []
    for kind, (colour, dashes, along) in _STYLES.items():
        values = [value for value, its in known if its == kind and low <= value <= high]
        style = {"color": colour, "type": dashes, "width": 1}
        marks += [{"yAxis": each, "label": {"show": False}, "lineStyle": style} for each in values]
        room = _LABEL_SHARE * (high - low)
        for group in _close_together(values, 2 * room):
            words = f"{kind} {_listed([f'{value:.7g}' for value in group])}"
            at, side = (group[-1], "Top") if high - group[-1] >= room else (group[0], "Bottom")
            marks.append(_label(words, at, along + side, colour))
    if above := [f"{kind} {value:.7g}" for value, kind in known if value > high]:
        marks.append(_label(f"off scale ↑ {_listed(above)}", high, "StartTop", _OFF_SCALE))
    if below := [f"{kind} {value:.7g}" for value, kind in reversed(known) if value < low]:
        marks.append(_label(f"off scale ↓ {_listed(below)}", low, "StartBottom", _OFF_SCALE))
    return marks


def _close_together(values: Sequence[float], gap: float) -> list[list[float]]:
    """Split rising values wherever they are at least ``gap`` apart."""
    groups: list[list[float]] = []
    for value in values:
        if not groups or value - groups[-1][-1] >= gap:
            groups.append([])
        groups[-1].append(value)
    return groups


def _listed(texts: Sequence[str]) -> str:
    return ", ".join(texts if len(texts) <= _MAX_IN_LABEL else (texts[0], "…", texts[-1]))


def _label(words: str, at: float, position: str, colour: str) -> dict[str, Any]:
    label = {
        "formatter": words,
        "position": f"inside{position}",
        "distance": [4, 5],
        "color": colour,
        "fontSize": 11,
        "textBorderColor": "#f6f7f8",
        "textBorderWidth": 2,
    }
    return {"yAxis": at, "label": label, "lineStyle": {"width": 0}}
