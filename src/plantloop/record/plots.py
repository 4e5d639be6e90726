"""The report's figures, as SVG text."""

import io
import re
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from plantloop.plant_server.engine.journal import Column
from plantloop.record.data import Array, RunData
from plantloop.record.metrics import Spread
from plantloop.record.thinning import STRETCHES, extremes
from plantloop.record.wording import metric_text, unit_label

MOST_PANELS = 24

_BLUE, _PALE_BLUE, _GREEN, _GREY, _RED = "#1f5fa8", "#8fb4dd", "#2b7a4b", "#333333", "#b3261e"
_PALE_GREEN, _ORANGE = "#9ccbb0", "#d1731a"
_MOST_GAPS = 100
_MOST_MARKS = 20
_LARGEST = 1e150  # matplotlib's own arithmetic overflows on the last samples of a runaway
_PATH = re.compile(r'<path d="[^"]*"')
_MARKED_EVENTS = {"trip": "trip", "lost": "controller lost", "plant_failed": "plant failed"}
_STYLE = {
    "svg.fonttype": "none",
    "svg.hashsalt": "plantloop",
    "text.parse_math": False,  # units and names are the user's text
    "font.size": 9.5,
    "axes.grid": True,
    "grid.color": "#e6e6e6",
    "axes.axisbelow": True,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10.5,
    "axes.titlelocation": "left",
    "axes.formatter.useoffset": False,
    "lines.linewidth": 1.3,
    "legend.frameon": False,
}


def trends(run: RunData) -> str:
    """Plot outputs with their set points and residuals, actuators, and changed disturbances."""
    return render(partial(_draw_trends, run=run))


def timing_histograms(spreads: Mapping[str, Spread]) -> str:
    """Plot how late the ticks were and how long the answers took; "" if neither was measured."""
    return render(partial(_draw_timing, spreads=spreads))


def all_panels(run: RunData) -> list[Column]:
    """Return the columns that are worth a panel of their own, the most telling first."""

    def of_kind(kind: str) -> list[Column]:
        return [column for column in run.header.columns if column.kind == kind]

    def with_residuals(outputs: list[Column]) -> list[Column]:
        pairs = ((output, run.find(output.tag, "residual")) for output in outputs)
        return [each for pair in pairs for each in pair if each]

    def changes(column: Column) -> bool:
        values = run.values(column)
        return len(np.unique(values[~np.isnan(values)])) > 1

    controlled = [each for each in of_kind("measurement") if run.find(each.tag, "setpoint")]
    others = [each for each in of_kind("measurement") if each not in controlled]
    return [
        *with_residuals(controlled),
        *(each for each in of_kind("setpoint") if run.find(each.tag, "measurement") is None),
        *of_kind("actuator"),
        *filter(changes, of_kind("disturbance")),
        *with_residuals(others),
    ]


def panels(run: RunData) -> list[Column]:
    """Return the columns that get one."""
    return all_panels(run)[:MOST_PANELS]


def seconds_in_a_row(run: RunData) -> Array:
    """Return each row's time with the batches side by side, each starting where the last ended."""
    return run.time + (run.batch - 1) * float(run.time.max(initial=0))


def trace(
    axes: Axes, run: RunData, column: Column, time: Array, stretches: int, **style: Any
) -> None:
    """Draw a column, thinned to so many stretches. An input is held from sample to sample."""
    values = run.values(column)
    rows = extremes(values, stretches)
    # A gap between batches, so that no line is drawn through the reset.
    gaps = np.flatnonzero(np.diff(run.batch[rows])) + 1
    if len(gaps) > _MOST_GAPS:
        gaps = gaps[:0]
    is_read = column.kind in ("measurement", "predicted", "residual") or (
        column.kind == "true" and run.find(column.tag, "measurement")
    )
    axes.plot(
        np.insert(time[rows], gaps, time[rows][gaps]),
        np.insert(drawable(values[rows]), gaps, np.nan),
        drawstyle="default" if is_read else "steps-post",
        marker="o" if len(rows) == 1 else "",
        **style,
    )


def label_panel(axes: Axes, run: RunData, column: Column) -> None:
    """Give a column's panel its title and unit."""
    residual = column == run.find(column.tag, "residual")
    axes.set_title(f"{column.tag}: residual" if residual else column.tag)
    axes.set_ylabel(difference_label(column.unit) if residual else unit_label(column.unit))
    axes.margins(x=0.005, y=0.08)


def difference_label(unit: str) -> str:
    """Return the unit in which the metrics state a difference, such as K for degC."""
    return metric_text("peak", 0, unit).removeprefix("0").strip()


def time_unit(seconds: float) -> tuple[str, int]:
    """Return the unit for an axis of this length, and the seconds in it."""
    return ("s", 1) if seconds <= 600 else ("min", 60) if seconds <= 5 * 3600 else ("h", 3600)


def drawable(values: Array) -> Array:
    """Return the values, cut off where they are too large to draw."""
    return values.clip(-_LARGEST, _LARGEST)


def _render(draw: Callable[[Figure, Any], None], data: Any) -> str:
    return render(lambda figure: draw(figure, data))


def render(draw: Callable[[Figure], None]) -> str:
    """Return what ``draw`` puts on a figure as an SVG element, or "" if that is nothing."""
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(layout="constrained")
        draw(figure)
        if not figure.axes:
            return ""
        text = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=metadata)
    svg = text.getvalue()
    return _PATH.sub(_shortened, svg[svg.index("<svg") :])


def _shortened(path: re.Match[str]) -> str:
    # A tenth of a point is finer than any screen, and halves a long run's page.
    return re.sub(r"(\.\d)\d+", r"\1", path[0]).replace(" \nL ", "L")


def _draw_trends(figure: Figure, run: RunData) -> None:
    if not len(run.table) or not (columns := panels(run)):
        return
    batch_length, seconds = float(run.time.max()), seconds_in_a_row(run)
    unit, scale = time_unit(seconds[-1])
    marks = [
        ((event.time + (event.batch - 1) * batch_length) / scale, _MARKED_EVENTS[event.kind])
        for event in run.events
        if event.kind in _MARKED_EVENTS
    ][:_MOST_MARKS]
    batches = len(run.batch_rows())

    figure.set_size_inches(10, 0.4 + 1.7 * len(columns))
    all_axes = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    for axes, column in zip(all_axes, columns, strict=True):
        _draw_panel(axes, run, column, seconds / scale)
        for at, _ in marks:
            axes.axvline(at, color=_RED, linewidth=1, linestyle=":")
        for batch in range(1, batches if batches <= 50 else 0):
            axes.axvline(batch * batch_length / scale, color="#999999", linewidth=0.8)
    for at, label in marks:
        all_axes[0].annotate(
            label,
            (at, 0.98),
            xycoords=("data", "axes fraction"),
            xytext=(3, 0),
            textcoords="offset points",
            rotation=90,
            va="top",
            color=_RED,
        )
    all_axes[-1].set_xlabel(f"Simulated time ({unit})" + (", batches in a row" * (batches > 1)))
    figure.align_ylabels()


def _draw_panel(axes: Axes, run: RunData, column: Column, time: Array) -> None:
    def line(each: Column, label: str, colour: str, dashes: str = "-") -> None:
        trace(axes, run, each, time, STRETCHES, label=label, color=colour, linestyle=dashes)

    true = run.find(column.tag, "true")
    if column.kind == "measurement":
        line(column, "measured", _PALE_BLUE if true else _BLUE)
        if true:
            line(true, "true", _BLUE)
        if predicted := run.find(column.tag, "predicted"):
            line(predicted, "predicted", _ORANGE, "-.")
        if setpoint := run.find(column.tag, "setpoint"):
            line(setpoint, "set point", _GREY, "--")
    elif column == run.find(column.tag, "residual"):
        axes.axhline(0, color=_GREY, linewidth=0.8)
        line(column, "residual", _ORANGE)
    elif column.kind == "setpoint":
        line(column, "set point", _GREY, "--")
    elif true:
        line(column, "commanded", _PALE_GREEN)
        line(true, "true", _GREEN)
    else:
        line(column, column.kind, _GREEN if column.kind == "actuator" else _GREY)
    label_panel(axes, run, column)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, borderpad=0.2)


def _draw_timing(figure: Figure, spreads: Mapping[str, Spread]) -> None:
    histograms = {name: spread.histogram() for name, spread in spreads.items()}
    measured = {
        name.replace("_", " ").capitalize(): (1000 * seconds, counts)
        for name, (seconds, counts) in histograms.items()
        if seconds.size
    }
    if not measured:
        return
    figure.set_size_inches(10, 2.5)
    all_axes = figure.subplots(1, len(measured), squeeze=False)[0]
    for axes, (title, (values, counts)) in zip(all_axes, measured.items(), strict=True):
        # Both axes logarithmic, because the rare slow sample is the one that matters.
        low, high = np.floor(np.log10(values.min())), np.floor(np.log10(values.max())) + 1
        axes.hist(
            values, np.logspace(low, high, 61).tolist(), weights=counts, color=_BLUE, log=True
        )
        axes.set(title=title, xlabel="Wall time (ms)", ylabel="Samples", xscale="log")
        axes.set_ylim(0.6, max(10, axes.get_ylim()[1]))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
