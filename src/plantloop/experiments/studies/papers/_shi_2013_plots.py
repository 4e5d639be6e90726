"""The figures of the study ``shi-2013``."""

from itertools import cycle

import numpy as np
from matplotlib.figure import Figure

from plantloop.core.arrays import Array
from plantloop.experiments.studies.papers import _shi_2013_cases as cases
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.experiments.studies.study import StudyPlot
from plantloop.record.report.figures import GREY

_NAMES = ("Ester concentration", "Reactor temperature", "Feed flow", "Coolant flow")
_UNITS = ("kmol/m³", "K", "m³/s", "m³/s")
# Runs often coincide, and a solid line would hide those under it.
_DASHES = ("-", "-.", "--", ":")


def step_responses(title: str, identified: Array, exact: Array) -> StudyPlot:
    """Draw the identified model over the plant's small-signal response."""

    def draw(figure: Figure) -> None:
        figure.set_size_inches(10, 5.5)
        grid = figure.subplots(2, 2, sharex=True)
        samples = np.arange(len(identified) + 1)
        for row, column in np.ndindex(2, 2):
            axes = grid[row, column]
            axes.plot(samples, [0, *identified[:, row, column]], label="identified")
            plant = [0, *exact[: len(identified), row, column]]
            axes.plot(samples, plant, "--", color=GREY, label="plant, small signal")
            axes.set_title(f"{_NAMES[row]}, from {_NAMES[2 + column].lower()}")
            axes.set_ylabel(f"{_UNITS[row]} per m³/s")
            axes.set_xlabel("Samples of 2 s" if row else "")
        figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=2)

    return StudyPlot(title, draw)


def trends(title: str, runs: Runs, start: float, end: float) -> StudyPlot:
    """Draw both outputs and both flows of each run, between two times in seconds."""

    def draw(figure: Figure) -> None:
        figure.set_size_inches(10, 5.5)
        panels = figure.subplots(2, 2, sharex=True).ravel()
        for (label, run), dashes in zip(runs.items(), cycle(_DASHES)):
            shown = (run["time"] >= start) & (run["time"] <= end)
            series = np.hstack((cases.outputs(run), cases.inputs(run)))[shown].T
            for index, (axes, values) in enumerate(zip(panels, series, strict=True)):
                style = "steps-post" if index >= len(cases.OUTPUTS) else "default"
                axes.plot(run["time"][shown], values, dashes, label=label, drawstyle=style)
        for axes, corner in zip(panels, cases.CORNER, strict=False):
            axes.axhline(corner, color=GREY, linewidth=0.6, zorder=1, label="soft limit")
        for axes, name, unit in zip(panels, _NAMES, _UNITS, strict=True):
            axes.set(title=name, ylabel=unit, xlim=(start, end))
        for axes in panels[2:]:
            axes.set_xlabel("Time (s)")
        handles, labels = panels[0].get_legend_handles_labels()
        figure.legend(handles, labels, loc="outside upper right", ncols=len(labels))

    return StudyPlot(title, draw)
