"""The figures of the study ``cueli-2005``."""

import numpy as np
from matplotlib.figure import Figure

from plantloop.experiments.studies.papers import _cueli_2005_cases as cases
from plantloop.experiments.studies.papers._cueli_2005_cases import by_batch
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.runtime.result import Result


def draw_learning(results: Runs, figure: Figure) -> None:
    """Plot each output's error against the batch number, beside the linear MPC's."""
    figure.set_figheight(4.2)
    names = ("nominal", "unit horizons", "warm water", "mismatch", "long horizons, warm water")
    panels = zip(figure.subplots(1, 2), cases.OUTPUTS, strict=True)
    for column, (axes, (output, unit)) in enumerate(panels):
        for name in (*names, "warm water from batch 11"):
            error = cases.errors(results[name])[:, column]
            axes.semilogy(np.arange(1, len(error) + 1), error, ".-", linewidth=1, label=name)
        linear = cases.errors(results["MPC 1"])[0, column]
        axes.axhline(linear, color="black", linestyle="--", label="linear MPC, nominal")
        axes.set(xlabel="Batch", ylabel=f"RMS {output} error ({unit})")
        axes.yaxis.set_major_formatter("{x:g}")
        axes.grid(which="both")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)


def draw_batches(learning: Result, linear: Result, figure: Figure) -> None:
    """Overlay some batches of INMPC, and one of the linear MPC."""
    figure.set_figheight(8)
    time = 15 * np.arange(cases.READINGS)
    lines = [("linear MPC", linear, 0, "0.55")] + [
        (f"INMPC, batch {batch}", learning, batch - 1, colour)
        for batch, colour in ((1, "C1"), (2, "C2"), (3, "C0"), (30, "C3"))
    ]
    grid = figure.subplots(3, 2, sharex=True)
    for tag, (value, error) in zip(("temperature", "concentration"), grid[:2].T, strict=True):
        target = by_batch(learning, f"{tag}_setpoint")[0]
        for label, result, row, colour in lines:
            value.plot(time, by_batch(result, tag)[row], color=colour, label=label)
            error.plot(time, by_batch(result, tag)[row] - target, color=colour)
        value.plot(time, target, "k--", label="set point")
        value.set_ylabel(f"{tag} ({learning.units[tag]})")
        error.set_ylabel(f"reading - set point ({learning.units[tag]})")
    for tag, axes in zip(("valve_opening", "feed_rate"), grid[2], strict=True):
        for _, result, row, colour in lines:
            axes.step(time, by_batch(result, tag)[row], where="post", color=colour)
        axes.set(xlabel="Time (s)", ylabel=f"{tag.replace('_', ' ')} ({learning.units[tag]})")
    figure.align_ylabels()
    figure.legend(*grid[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=6)
