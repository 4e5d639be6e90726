"""The report's figures, as SVG text."""

import io
import warnings
from collections.abc import Callable
from itertools import pairwise

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter
from numpy.typing import NDArray

from plantloop.plant_server.engine.journal import Column
from plantloop.record.data import Array, RunData
from plantloop.record.wording import metric_text, unit_label

_BLUE, _PALE_BLUE, _GREEN, _GREY, _RED = "#1f5fa8", "#8fb4dd", "#2b7a4b", "#333333", "#b3261e"
_PALE_GREEN, _ORANGE = "#9ccbb0", "#d1731a"
_BUCKETS = 1000
_MOST_MARKS = 20
_LARGEST = 1e150  # matplotlib's own arithmetic overflows on the last samples of a runaway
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
    return _render(_draw_trends, run)


def timing_histograms(run: RunData) -> str:
    """Plot how late the ticks were and how long the answers took; "" if neither was measured."""
    return _render(_draw_timing, run)


def extremes(values: Array) -> NDArray[np.intp]:
    """Return the rows to plot: all, or the lowest, highest and a Bad one of each short stretch."""
    if len(values) <= 4 * _BUCKETS:
        return np.arange(len(values))
    rows = {0, len(values) - 1}
    for start, end in pairwise(np.linspace(0, len(values), _BUCKETS + 1).astype(int)):
        stretch = values[start:end]
        bad = np.isnan(stretch)
        rows.add(start + bad.argmax())
        if not bad.all():
            rows.update((start + np.nanargmin(stretch), start + np.nanargmax(stretch)))
    return np.array(sorted(rows))


def panels(run: RunData) -> list[Column]:
    """Return the columns that get a panel of their own, the most telling first."""

    def of_kind(kind: str) -> list[Column]:
        return [column for column in run.header.columns if column.kind == kind]

    outputs = sorted(of_kind("measurement"), key=lambda each: not run.find(each.tag, "setpoint"))
    return [
        *(
            each
            for output in outputs
            for each in (output, run.find(output.tag, "residual"))
            if each
        ),
        *(each for each in of_kind("setpoint") if run.find(each.tag, "measurement") is None),
        *of_kind("actuator"),
        *(each for each in of_kind("disturbance") if np.ptp(run.values(each)) > 0),
    ]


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


def _render(draw: Callable[[Figure, RunData], None], run: RunData) -> str:
    with matplotlib.style.context(["default", _STYLE]), warnings.catch_warnings():
        # The browser draws the text, with its own fonts.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure = Figure(layout="constrained")
        draw(figure, run)
        if not figure.axes:
            return ""
        text = io.StringIO()
        metadata = dict.fromkeys(("Creator", "Date", "Format", "Type"))
        figure.savefig(text, format="svg", metadata=metadata)
    svg = text.getvalue()
    return svg[svg.index("<svg") :]


def _draw_trends(figure: Figure, run: RunData) -> None:
    if not len(run.table) or not (columns := panels(run)):
        return
    # Batches stand side by side, each starting where the one before ended.
    batch_length = float(run.time.max())
    seconds = run.time + (run.batch - 1) * batch_length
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
    def line(each: Column, label: str, colour: str, dashes: str = "-", held: bool = False) -> None:
        values = run.values(each)
        rows = extremes(values)
        # A gap between batches, so that no line is drawn through the reset.
        gaps = np.flatnonzero(np.diff(run.batch[rows])) + 1
        if len(gaps) > _BUCKETS / 10:
            gaps = gaps[:0]
        axes.plot(
            np.insert(time[rows], gaps, time[rows][gaps]),
            np.insert(drawable(values[rows]), gaps, np.nan),
            label=label,
            color=colour,
            linestyle=dashes,
            drawstyle="steps-post" if held else "default",
            marker="o" if len(rows) == 1 else "",
        )

    true = run.find(column.tag, "true")
    if column.kind == "measurement":
        line(column, "measured", _PALE_BLUE if true else _BLUE)
        if true:
            line(true, "true", _BLUE)
        if predicted := run.find(column.tag, "predicted"):
            line(predicted, "predicted", _ORANGE, "-.")
        if setpoint := run.find(column.tag, "setpoint"):
            line(setpoint, "set point", _GREY, "--", held=True)
    elif column == run.find(column.tag, "residual"):
        axes.axhline(0, color=_GREY, linewidth=0.8)
        line(column, "residual", _ORANGE)
    elif column.kind == "setpoint":
        line(column, "set point", _GREY, "--", held=True)
    elif true:
        line(column, "commanded", _PALE_GREEN, held=True)
        line(true, "true", _GREEN, held=True)
    else:
        line(column, column.kind, _GREEN if column.kind == "actuator" else _GREY, held=True)
    label_panel(axes, run, column)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, borderpad=0.2)


def _draw_timing(figure: Figure, run: RunData) -> None:
    series = {
        "Tick lateness": run.timing("tick_lateness"),
        "Loop latency": run.timing("loop_latency"),
    }
    measured = {title: 1000 * values[values > 0] for title, values in series.items()}
    measured = {title: values for title, values in measured.items() if values.size}
    if not measured:
        return
    figure.set_size_inches(10, 2.5)
    all_axes = figure.subplots(1, len(measured), squeeze=False)[0]
    for axes, (title, values) in zip(all_axes, measured.items(), strict=True):
        # Both axes logarithmic, because the rare slow sample is the one that matters.
        low, high = np.floor(np.log10(values.min())), np.floor(np.log10(values.max())) + 1
        axes.hist(values, bins=np.logspace(low, high, 61).tolist(), color=_BLUE, log=True)
        axes.set(title=title, xlabel="Wall time (ms)", ylabel="Samples", xscale="log")
        axes.set_ylim(0.6, max(10, axes.get_ylim()[1]))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
