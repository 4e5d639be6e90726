"""Draws the report's trends and timing histograms."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from plantloop.plant_server.engine.records import RecordColumn
from plantloop.record.data import Array, RunData
from plantloop.record.decimation import PLOT_BUCKETS, extremes
from plantloop.record.digest import RunDigest
from plantloop.record.metrics import TimingSpread
from plantloop.record.report import trend_marks
from plantloop.record.report.batches import batch_durations, batch_starts
from plantloop.record.report.figures import BLUE, GREEN, GREY, ORANGE, PALE_BLUE, PALE_GREEN
from plantloop.record.report.formatting import metric_text, unit_label

MAX_PANELS = 24

_MAX_GAPS = 100
_MAX_MAGNITUDE = 1e150  # matplotlib's own arithmetic overflows on the last samples of a runaway
_PANEL_INCHES = 1.7
_STEPS_INCHES = 0.3


def all_panels(run: RunData) -> list[RecordColumn]:
    """Return the columns that are worth a panel of their own, the most important first."""

    def of_kind(kind: str) -> list[RecordColumn]:
        return [column for column in run.header.columns if column.kind == kind]

    def with_residuals(outputs: list[RecordColumn]) -> list[RecordColumn]:
        pairs = ((output, run.find(output.tag, "residual")) for output in outputs)
        return [each for pair in pairs for each in pair if each]

    def changes(column: RecordColumn) -> bool:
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


def seconds_in_a_row(run: RunData) -> Array:
    """Return each row's time with the batches side by side, each starting where the last ended."""
    starts = batch_starts(batch_durations(run))
    offsets: Array = np.array(list(starts.values()))
    return run.time + offsets[np.searchsorted(list(starts), run.batch)]


def trace(
    axes: Axes, run: RunData, column: RecordColumn, time: Array, buckets: int, **style: Any
) -> None:
    """Draw a column, decimated to so many buckets. An input is held from sample to sample."""
    values = run.values(column)
    rows = extremes(values, buckets)
    # A gap between batches, so that no line is drawn through the reset.
    gaps = np.flatnonzero(np.diff(run.batch[rows])) + 1
    if len(gaps) > _MAX_GAPS:
        gaps = gaps[:0]
    is_read = column.kind in ("measurement", "predicted", "residual") or (
        column.kind == "true" and run.find(column.tag, "measurement")
    )
    is_ramp = column.kind == "setpoint" and ramps(values)
    axes.plot(
        np.insert(time[rows], gaps, time[rows][gaps]),
        np.insert(drawable(values[rows]), gaps, np.nan),
        drawstyle="default" if is_read or is_ramp else "steps-post",
        marker="o" if len(rows) == 1 else "",
        **style,
    )


def ramps(setpoint: Array) -> bool:
    """Whether a set point changes in over half its samples. As stairs, it would seem to lag."""
    return bool(np.count_nonzero(np.diff(setpoint)) > len(setpoint) / 2)


def label_panel(axes: Axes, run: RunData, column: RecordColumn) -> None:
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


def time_label(unit: str, has_batches: bool) -> str:
    """Return the label of an axis of simulated time."""
    return f"Simulated time ({unit}){', batches in a row' if has_batches else ''}"


def drawable(values: Array) -> Array:
    """Return the values, cut off where they are too large to draw."""
    return values.clip(-_MAX_MAGNITUDE, _MAX_MAGNITUDE)


def draw_trends(figure: Figure, digest: RunDigest) -> None:
    """Draw outputs with their set points and residuals, actuators, and changed disturbances."""
    run = digest.decimated
    if not len(run.table) or not (columns := all_panels(run)[:MAX_PANELS]):
        return
    seconds = seconds_in_a_row(run)
    unit, scale = time_unit(seconds[-1])
    marks = trend_marks.TrendMarks(digest, scale)

    # Fixed margins: working them out would take as long as the drawing, at the end of every run.
    figure.set_layout_engine(None)
    steps_inches = _STEPS_INCHES if marks.steps else 0
    figure.set_size_inches(10, height := 0.4 + _PANEL_INCHES * len(columns) + steps_inches)
    top = 1 - (0.3 + steps_inches) / height
    layout = {"left": 0.095, "right": 0.99, "top": top, "bottom": 0.5 / height, "hspace": 0.27}
    all_axes = figure.subplots(len(columns), sharex=True, squeeze=False, gridspec_kw=layout)[:, 0]
    for axes, column in zip(all_axes, columns, strict=True):
        marks.shade_interlocks(axes, column)
        _draw_panel(axes, run, column, seconds / scale)
        axes.yaxis.set_label_coords(-0.085, 0.5)
        marks.draw_lines(axes)
    marks.label_events(all_axes[0])
    if marks.steps:
        place = (0.095, 1 - 0.26 / height, 0.895, 0.24 / height)
        marks.draw_steps(figure.add_axes(place, xlim=all_axes[0].get_xlim()))
    all_axes[-1].set_xlabel(time_label(unit, digest.summary["batches"] > 1))


def _draw_panel(axes: Axes, run: RunData, column: RecordColumn, time: Array) -> None:
    def line(each: RecordColumn, label: str, colour: str, dashes: str = "-") -> None:
        trace(axes, run, each, time, PLOT_BUCKETS, label=label, color=colour, linestyle=dashes)

    true = run.find(column.tag, "true")
    if column.kind == "measurement":
        line(column, "measured", PALE_BLUE if true else BLUE)
        if true:
            line(true, "true", BLUE)
        if predicted := run.find(column.tag, "predicted"):
            line(predicted, "predicted", ORANGE, "-.")
        if setpoint := run.find(column.tag, "setpoint"):
            line(setpoint, "set point", GREY, "--")
    elif column == run.find(column.tag, "residual"):
        axes.axhline(0, color=GREY, linewidth=0.8)
        line(column, "residual", ORANGE)
    elif column.kind == "setpoint":
        line(column, "set point", GREY, "--")
    elif true:
        line(column, "commanded", PALE_GREEN)
        line(true, "true", GREEN)
    else:
        line(column, column.kind, GREEN if column.kind == "actuator" else GREY)
    label_panel(axes, run, column)
    axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=4, borderaxespad=0, borderpad=0.2)


def draw_timing(figure: Figure, spreads: Mapping[str, TimingSpread]) -> None:
    """Draw histograms of tick lateness and loop latency, as far as they were measured."""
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
        low = np.floor(np.log10(values.min()))
        high = np.floor(np.log10(values.max())) + 1
        axes.hist(values, np.logspace(low, high, 61).tolist(), weights=counts, color=BLUE, log=True)
        axes.set(title=title, xlabel="Wall time (ms)", ylabel="Samples", xscale="log")
        axes.set_ylim(0.6, max(10, axes.get_ylim()[1]))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
            axis.set_minor_formatter(NullFormatter())
