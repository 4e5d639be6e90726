"""Renders the page that compares runs."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from plantloop.plant_server.engine.records import RecordColumn
from plantloop.record.decimation import PLOT_BUCKETS, extremes
from plantloop.record.report import batch_plots, comparison, plots
from plantloop.record.report.comparison import ComparedRun
from plantloop.record.report.figures import GREY, render
from plantloop.record.report.page import render_page

# Distinguishable with any colour vision, and by their dashes when printed in grey.
_COLOURS = ("#1f5fa8", "#d1731a", "#009e73", "#b04f8f", "#56a9dd")
_DASHES = ("-", (0, (5, 1.2)), (0, (4, 1, 1, 1)), (0, (1.5, 1)))
_MAX_SETTINGS = 200


def render_comparison(runs: Sequence[ComparedRun]) -> str:
    """Return the HTML page that compares these runs."""
    settings = comparison.differing_settings([run.scenario for run in runs])
    has_batches = any(run.digest.summary["batches"] > 1 for run in runs)
    return render_page(
        "plantloop.record.report",
        "comparison.html.jinja",
        runs=runs,
        settings=list(settings.items())[:_MAX_SETTINGS],
        setting_count=len(settings),
        metrics=comparison.metrics_tables(runs),
        alike=comparison.are_alike(runs),
        has_batches=has_batches,
        trends=render(draw_overlay, runs),
        batch_errors=render(draw_errors, runs) if has_batches else "",
    )


def draw_overlay(figure: Figure, runs: Sequence[ComparedRun]) -> None:
    """Draw each run's trends on one time axis. A tag shares its panel only in the same unit."""
    data = [run.digest.decimated for run in runs]
    found = (column for each in data if len(each.table) for column in plots.all_panels(each))
    columns = list(dict.fromkeys(found))[: plots.MAX_PANELS]
    if not columns:
        return
    seconds = [plots.seconds_in_a_row(each) for each in data]
    unit, scale = plots.time_unit(max(float(each.max(initial=0)) for each in seconds))
    buckets = 2 * PLOT_BUCKETS // max(2, len(runs))

    def line(axes: Axes, index: int, column: RecordColumn, **style: object) -> None:
        plots.trace(axes, data[index], column, seconds[index] / scale, buckets, **style)

    figure.set_size_inches(10, 0.7 + 1.7 * len(columns))
    all_axes = figure.subplots(len(columns), sharex=True, squeeze=False)[:, 0]
    any_setpoint = False
    for axes, column in zip(all_axes, columns, strict=True):
        having = [index for index, each in enumerate(data) if column in each.header.columns]
        drawn: list[np.ndarray] = []
        for index in having:
            line(axes, index, column, **_style(index))
            setpoint = column.kind == "measurement" and data[index].find(column.tag, "setpoint")
            if setpoint:
                values = data[index].values(setpoint)
                if not any(np.array_equal(values, other) for other in drawn):
                    line(axes, index, setpoint, color=GREY, linestyle=":", linewidth=1)
                    drawn.append(values)
        any_setpoint = any_setpoint or bool(drawn)
        plots.label_panel(axes, data[having[0]], column)
    has_batches = any(run.digest.summary["batches"] > 1 for run in runs)
    all_axes[-1].set_xlabel(plots.time_label(unit, has_batches))
    figure.align_ylabels()
    _legend(figure, runs, any_setpoint)


def draw_errors(figure: Figure, runs: Sequence[ComparedRun]) -> None:
    """Draw each run's RMSE against the batch number."""
    series: dict[tuple[str, str], dict[int, np.ndarray]] = {}
    for index, run in enumerate(runs):
        summary = run.digest.summary
        for tag, batches in summary["metrics"].items():
            points = np.array([(each["batch"], each["rmse"]) for each in batches], dtype=float)
            series.setdefault((tag, summary["units"][tag]), {})[index] = points.reshape(-1, 2)
    if not (panels := list(series.items())[: plots.MAX_PANELS]):
        return
    grid = batch_plots.grid(figure, len(panels), 2.4, "Batch")
    for axes, ((tag, unit), by_run) in zip(grid, panels, strict=True):
        for index, points in by_run.items():
            batches, errors = points[extremes(points[:, 1])].T
            marker = "o" if len(batches) <= batch_plots.MAX_MARKERS else ""
            axes.plot(batches, plots.drawable(errors), marker=marker, markersize=4, **_style(index))
        sizes = plots.drawable(np.concatenate(list(by_run.values()))[:, 1])
        batch_plots.scale_errors(axes, sizes[sizes > 0])
        axes.set(title=f"{tag}: RMSE", ylabel=plots.difference_label(unit))
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    _legend(figure, runs, with_setpoint=False)


def _style(index: int) -> dict[str, Any]:
    return {"color": _COLOURS[index % len(_COLOURS)], "linestyle": _DASHES[index % len(_DASHES)]}


def _legend(figure: Figure, runs: Sequence[ComparedRun], with_setpoint: bool) -> None:
    labels = [run.name[-40:] for run in runs]
    lines = [Line2D([], [], **_style(index)) for index in range(len(runs))]
    if with_setpoint:
        labels.append("set point")
        lines.append(Line2D([], [], color=GREY, linestyle=":", linewidth=1))
    across = max(1, 130 // (max(map(len, labels)) + 10))
    figure.legend(lines, labels, loc="outside upper center", ncols=across, handlelength=3)
