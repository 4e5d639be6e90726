"""The figures of the study ``cagatay-2022``."""

import numpy as np
from matplotlib.figure import Figure

from plantloop.experiments.studies.papers._cagatay_2022_cases import INPUTS, OUTPUTS, largest_error
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.record.report.formatting import unit_label
from plantloop.record.report.plots import time_unit


def draw_errors(runs: Runs, figure: Figure) -> None:
    """Plot the first minute of both NLGPC runs of Table 8."""
    figure.set_size_inches(10, 3)
    axes = figure.subplots()
    for name in ("non-decoupled NLGPC", "decoupled NLGPC"):
        axes.plot(runs[name]["time"][:61], np.log10(largest_error(runs[name])[:61]), label=name)
    axes.set(xlabel="Time (s)", ylabel="log₁₀ of the larger error in K", xmargin=0)
    axes.legend()


def draw_runs(runs: Runs, figure: Figure) -> None:
    """Overlay the outputs and the inputs of runs that share their set points."""
    figure.set_size_inches(10, 5)
    first = next(iter(runs.values()))
    unit, scale = time_unit(first["time"][-1])
    panels = figure.subplots(2, 2, sharex=True)
    for axes, tag in zip(panels.flat, (*OUTPUTS, *INPUTS), strict=True):
        style = "steps-post" if tag in INPUTS else "default"
        for name, run in runs.items():
            axes.plot(run["time"] / scale, run[tag], label=name, drawstyle=style, linewidth=1)
        if tag in OUTPUTS:
            setpoint = first[f"{tag}_setpoint"]
            time = first["time"] / scale
            axes.step(time, setpoint, "k--", where="post", linewidth=0.8, label="set point")
        else:
            axes.set_xlabel(f"Time ({unit})")
        axes.set(title=tag, ylabel=unit_label(first.units[tag]), xmargin=0.01)
    figure.legend(*panels[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=5)
    figure.align_ylabels()
