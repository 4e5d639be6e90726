"""The report's figures for a run of several batches, as SVG text."""

import math
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator, NullFormatter

from plantloop.record.data import Array, RunData
from plantloop.record.decimation import PLOT_BUCKETS, extremes
from plantloop.record.digest import RunDigest
from plantloop.record.report import plots
from plantloop.record.report.batches import MAX_OVERLAID, choose_batches, end_errors
from plantloop.record.report.figures import BLUE, GREY, ORANGE, PALE_BLUE, render

MAX_MARKERS = 40

_MAX_PANELS = 12
_INPUTS = ("actuator", "disturbance")
# Errors get a logarithmic axis once they span this ratio, down to this fraction of the largest.
_WIDE_RATIO = 30
_FLOOR = 1e-6


def errors_by_batch(digest: RunDigest) -> str:
    """Plot each output's error against the batch number; "" for one batch, or no set point."""
    return render(_draw_errors, digest) if digest.summary["batches"] > 1 else ""


def batch_colours(count: int) -> list[Any]:
    """Return a colour for each of so many batches, darker as they go on."""
    return list(matplotlib.colormaps["viridis"](np.linspace(0.88, 0, count)))


def grid(figure: Figure, count: int, height: float, label: str) -> list[Axes]:
    """Return panels in two columns. The lowest of each column gets the label of the x axis."""
    across = min(count, 2)
    down = math.ceil(count / across)
    figure.set_size_inches(10, 0.7 + height * down)
    first = figure.add_subplot(down, across, 1)
    for place in range(2, count + 1):
        figure.add_subplot(down, across, place, sharex=first)
    for axes in figure.axes[-across:]:
        axes.set_xlabel(label)
    return figure.axes


def _draw_errors(figure: Figure, digest: RunDigest) -> None:
    run = digest.decimated
    metrics = dict(list(digest.summary["metrics"].items())[:_MAX_PANELS])
    if not metrics:
        return
    at_end = end_errors(run, has_sequence=bool(digest.summary["steps"]))
    batches = np.array(list(run.batch_rows()))
    units = {each.tag: each.unit for each in run.header.columns if each.kind == "measurement"}
    for axes, tag in zip(grid(figure, len(metrics), 2.4, "Batch"), metrics, strict=True):
        series = {
            ("peak", PALE_BLUE, "^"): [figures["peak"] for figures in metrics[tag]],
            ("RMSE", BLUE, "o"): [figures["rmse"] for figures in metrics[tag]],
            ("size at the end", ORANGE, "s"): list(at_end[tag].values()),
        }
        sizes = plots.drawable(np.abs(np.array(list(series.values()), dtype=float)))
        for (label, colour, marker), values in zip(series, sizes, strict=True):
            rows = extremes(values, PLOT_BUCKETS // 2)
            style = f"-{marker}" if len(batches) <= MAX_MARKERS else "-"
            axes.plot(batches[rows], values[rows], style, color=colour, label=label, markersize=4)
        scale_errors(axes, sizes[sizes > 0])
        axes.set(title=f"{tag}: error", ylabel=plots.difference_label(units[tag]))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.legend(handles=figure.axes[0].get_lines(), loc="outside upper right", ncols=3)


def scale_errors(axes: Axes, sizes: Array) -> None:
    """Fit an axis to these errors, which are all above zero."""
    if not sizes.size or sizes.max() < _WIDE_RATIO * sizes.min():
        axes.set_ylim(0, 1.08 * sizes.max() if sizes.size else 1)
        return
    axes.set_yscale("log")
    axes.set_ylim(max(sizes.min(), _FLOOR * sizes.max()) / 1.5, 1.5 * sizes.max())
    axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.yaxis.set_minor_formatter(NullFormatter())


def draw_overlay(figure: Figure, run: RunData) -> None:
    """Draw up to MAX_OVERLAID batches on one time axis."""
    if not (columns := plots.all_panels(run)[:_MAX_PANELS]):
        return
    rows = run.batch_rows()
    chosen = {batch: rows[batch] for batch in choose_batches(list(rows), MAX_OVERLAID)}
    unit, scale = plots.time_unit(float(run.time.max()))
    time = run.time / scale
    setpoints = {
        column: setpoint
        for column in columns
        if column.kind == "measurement" and (setpoint := run.find(column.tag, "setpoint"))
    }
    count = len(columns) + len(setpoints)
    places = iter(grid(figure, count, 2.0, f"Time in the batch ({unit})"))

    def overlay(axes: Axes, values: Array, kind: str) -> None:
        _overlay(axes, [(time[each], values[each]) for each in chosen.values()], kind)

    for column in columns:
        true = run.find(column.tag, "true") if column.kind == "measurement" else None
        values = run.values(true or column)
        overlay(axes := next(places), values, column.kind)
        plots.label_panel(axes, run, column)
        if column in setpoints:
            overlay(axes, run.values(setpoints[column]), "setpoint")
            # The improvement is often too small to see on the scale of the trajectory itself.
            overlay(axes := next(places), run.values(setpoints[column]) - values, "error")
            axes.set(title=f"{column.tag}: error", ylabel=plots.difference_label(column.unit))
            axes.margins(x=0.005, y=0.08)
    figure.align_ylabels()

    labels = [str(batch) if place else f"batch {batch}" for place, batch in enumerate(chosen)]
    colours = zip(labels, batch_colours(len(chosen)), strict=True)
    keys = [Line2D([], [], color=colour, label=label) for label, colour in colours]
    if any(column.kind == "setpoint" for column in run.header.columns):
        keys.append(Line2D([], [], color=GREY, linestyle="--", label="set point"))
    figure.legend(handles=keys, loc="outside upper center", ncols=len(keys), columnspacing=1.2)


def _overlay(axes: Axes, traces: Sequence[tuple[Array, Array]], kind: str) -> None:
    """Draw a ``(time, values)`` trace for each batch; a set point that they share, just once."""
    colours = batch_colours(len(traces))
    width = 0.8 if kind == "setpoint" else 1.1
    longest = max(traces, key=lambda trace: len(trace[0]))
    if kind == "setpoint" and all(np.array_equal(y, longest[1][: len(y)]) for _, y in traces):
        traces = [longest]
        colours = [GREY]
        width = 1.3
    for (time, values), colour in zip(traces, colours, strict=True):
        rows = extremes(values, PLOT_BUCKETS // 2)
        is_held = not plots.ramps(values) if kind == "setpoint" else kind in _INPUTS
        axes.plot(
            time[rows],
            plots.drawable(values[rows]),
            color=colour,
            linewidth=width,
            linestyle="--" if kind == "setpoint" else "-",
            drawstyle="steps-post" if is_held else "default",
        )
