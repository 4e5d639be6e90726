"""A trend chart. It is redrawn whole from decimated points, so the browser accumulates nothing."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from nicegui import ui

from plantloop.dashboard import limit_lines
from plantloop.dashboard.snapshot import AnalogItem, TrendLimit
from plantloop.dashboard.trends import Points, Trends

_GRID = "#dde0e3"
_AXIS = "#555d64"
# The legend's name and the style of each kind of line.
_LINES: dict[str, tuple[str, dict[str, Any]]] = {
    "measurement": ("measured", {"color": "#1d2226", "width": 1.6}),
    "actuator": ("applied", {"color": "#1d2226", "width": 1.6}),
    "setpoint": ("set point", {"color": "#3f6a94", "width": 1.6, "type": [6, 4]}),
    "prediction": ("twin", {"color": "#5b7f6b", "width": 1.8, "type": [2, 3]}),
    "earlier": ("last batch", {"color": "#b4bac0", "width": 1.4}),
}
_LABEL_PIXELS = 13  # the added room for the label of limits beyond the axis
_TIME_UNITS = ((4 * 3600, 3600, "h"), (300, 60, "min"), (0, 1, "s"))
# The least share of an item's range on an axis. Without it, noise fills a steady value's chart.
_MIN_SHARE = 0.005
_MIN_SHARE_OF_ACTUATOR = 0.05


class TimeWindow(NamedTuple):
    """The stretch of a batch that the charts show, in seconds."""

    batch: int
    start: float
    end: float

    @classmethod
    def of(cls, trends: Trends, batch: int, span: float) -> "TimeWindow":
        """Return the last ``span`` seconds, or if that is infinite, all that is kept."""
        first, last = trends.extent(batch) or (0.0, 0.0)
        if span < math.inf:
            return cls(batch, max(0.0, last - span), max(last, span))
        earlier = trends.extent(batch - 1) or (0.0, 0.0)
        return cls(batch, first, max(last, earlier[1], first + 1e-3 if last > first else first + 1))


class TrendChart:
    """The lines of one card. The first item sets the scale, and is shown for the last batch too."""

    def __init__(self, items: Sequence[AnalogItem], limits: Sequence[TrendLimit]) -> None:
        self._items = items
        self._limits = limits
        self._chart = ui.echart({}).classes("chart tall" if limits else "chart").props("role=img")
        self._chart.props["aria-label"] = f"Trend of {items[0].tag}"

    def draw(self, trends: Trends, window: TimeWindow) -> None:
        batch, start, end = window
        main = self._items[0]
        lines = {"earlier": trends.points(main.node, batch - 1, start, end)}
        lines |= {item.kind: trends.points(item.node, batch, start, end) for item in self._items}
        self._chart.props["options"] = options(main, lines, window, self._limits)


def options(
    main: AnalogItem, lines: dict[str, Points], window: TimeWindow, limits: Sequence[TrendLimit]
) -> dict[str, Any]:
    """Return ECharts' options. They hold no text from the plant, which ECharts would interpret."""
    _, seconds, unit = next(each for each in _TIME_UNITS if window.end - window.start >= each[0])
    lines = {kind: points for kind, points in lines.items() if points}
    values = [value for points in lines.values() for _, value in points if value is not None]
    low, high, step = scale(values, main, limits)
    marks = {
        "silent": True,
        "symbol": "none",
        "precision": -1,  # ECharts would round a limit to two decimals
        "data": limit_lines.mark_lines(limits, low, high),
    }
    top = 24 if len(lines) > 1 else 10
    above = _LABEL_PIXELS if any(limit.value > high for limit in limits) else 0
    below = _LABEL_PIXELS if any(limit.value < low for limit in limits) else 0
    font = {"color": _AXIS, "fontSize": 11}
    return {
        "animation": False,
        "grid": {"left": 58, "right": 14, "top": top + above, "bottom": 22 + below},
        "legend": {
            "show": len(lines) > 1,
            "top": 0,
            "right": 8,
            "itemHeight": 0,
            "itemWidth": 22,
            "textStyle": font,
            "selectedMode": False,
        },
        "tooltip": {
            "trigger": "axis",
            "confine": True,
            ":valueFormatter": "value => value == null ? 'Bad' : String(+value.toPrecision(6))",
        },
        "xAxis": {
            "type": "value",
            "min": window.start / seconds,
            "max": window.end / seconds,
            "splitNumber": 4,
            "axisLine": {"onZero": False},
            "axisLabel": font
            | {"formatter": f"{{value}} {unit}", "showMinLabel": False, "showMaxLabel": False}
            | {"margin": 8 + below},
            "axisTick": {"show": not below},
            "axisPointer": {"label": {":formatter": f"at => +at.value.toFixed(2) + ' {unit}'"}},
            "splitLine": {"lineStyle": {"color": _GRID}},
        },
        "yAxis": {
            "type": "value",
            "min": low,
            "max": high,
            "interval": step,
            "axisLine": {"show": False},
            "axisTick": {"show": False},
            "axisLabel": font | {":formatter": "value => String(+value.toPrecision(7))"},
            "splitLine": {"lineStyle": {"color": _GRID}},
        },
        "series": [
            {
                "type": "line",
                "name": _LINES[kind][0],
                # Tuples, which NiceGUI does not wrap to watch for changes as it does lists.
                "data": tuple((time / seconds, value) for time, value in points),
                "step": "end" if kind == "setpoint" or main.kind == "actuator" else False,
                "showSymbol": False,
                "silent": True,
                "z": 2 if kind == "earlier" else 3,
                "color": _LINES[kind][1]["color"],
                "lineStyle": _LINES[kind][1],
            }
            | ({"markLine": marks} if kind == main.kind else {})
            for kind, points in lines.items()
        ],
    }


def scale(
    values: Sequence[float], item: AnalogItem, limits: Sequence[TrendLimit] = ()
) -> tuple[float, float, float]:
    """Return the ends and the step of an axis that holds the values and any limits near them."""
    # With nothing to draw, the axis shows the range.
    choices = (values, (item.low, item.high), (0.0,))
    values = next(filter(None, ([each for each in some if abs(each) < 1e150] for some in choices)))
    low = min(values)
    high = max(values)
    span = item.high - item.low
    share = _MIN_SHARE_OF_ACTUATOR if item.kind == "actuator" else _MIN_SHARE
    min_span = share * (span if span < math.inf else abs(high) or 1)
    margin = max(0.04 * (high - low), (min_span - (high - low)) / 2, 1e-9 * abs(high), 1e-300)
    bottom = max(low - margin, item.low) if low >= item.low else low - margin
    top = min(high + margin, item.high) if high <= item.high else high + margin
    near = limit_lines.within_reach(limits, bottom, top)
    bottom = min([bottom, *near])
    top = max([top, *near])
    power = 10.0 ** math.floor(math.log10((top - bottom) / 4))
    step = next(each * power for each in (1, 2, 5, 10) if 4.001 * each * power >= top - bottom)
    return math.floor(bottom / step + 1e-9) * step, math.ceil(top / step - 1e-9) * step, step
