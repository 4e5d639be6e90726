"""The figures of the Gupta et al. study."""

from collections.abc import Mapping

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from plantloop.controllers.laws.explicit_mpc import REACH
from plantloop.controllers.solvers.mpqp import CriticalRegion, ExplicitSolution
from plantloop.core.arrays import Array
from plantloop.experiments.studies.papers._gupta_2022_cases import CONVERGED, errors
from plantloop.record.report.batch_plots import batch_colours
from plantloop.record.report.figures import GREY
from plantloop.runtime.result import Result


def draw_convergence(runs: Mapping[str, Mapping[str, Result]], figure: Figure) -> None:
    """Plot the end-point error of each scheme, with a panel for each case."""
    figure.set_size_inches(10, 3.8)
    for axes, (case, schemes) in zip(figure.subplots(1, 2, sharey=True), runs.items(), strict=True):
        for (scheme, result), marker in zip(schemes.items(), "osD^v", strict=False):
            error = errors(result)[:, -1]
            axes.plot(np.arange(len(error)) + 1, error, marker=marker, markersize=4, label=scheme)
        axes.axhline(CONVERGED, color=GREY, linestyle="--", linewidth=1, label="converged")
        axes.set(title=case.capitalize(), xlabel="Batch")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    figure.axes[0].set_ylabel("End-point error of FAME (kmol/m³)")
    figure.legend(handles=figure.axes[0].get_lines(), loc="outside lower center", ncols=3)


def draw_batches(runs: Mapping[str, Result], figure: Figure) -> None:
    """Overlay the first six batches: the product's error and the temperature, case by case."""
    figure.set_size_inches(10, 5.6)
    grid = figure.subplots(2, 2, sharex=True, sharey="row")
    for (above, below), (case, result) in zip(grid.T, runs.items(), strict=True):
        for batch, colour in enumerate(batch_colours(6), 1):
            rows = result["batch"] == batch
            minutes = result["time"][rows] / 60
            error = result["fame_setpoint"][rows] - result["fame"][rows]
            above.plot(minutes, error, color=colour, label=f"batch {batch}")
            below.plot(minutes, result["reactor_temperature_true"][rows], color=colour)
            planned = result["reactor_temperature_setpoint"][rows]
            below.step(minutes, planned, "--", where="post", color=colour, linewidth=0.7)
        above.set_title(case.capitalize())
        below.set_xlabel("Time in the batch (min)")
    grid[0, 0].set_ylabel("Reference - FAME (kmol/m³)")
    grid[1, 0].set_ylabel("Reactor (K); its plan dashed")
    figure.legend(handles=grid[0, 0].get_lines(), loc="outside lower center", ncols=6)


def draw_regions(tables: Mapping[float, ExplicitSolution], figure: Figure) -> None:
    """Fill each critical region, with a panel for each temperature of linearisation."""
    figure.set_size_inches(10, 4.6)
    panels = figure.subplots(1, 2, sharey=True)
    for axes, (level, table) in zip(panels, tables.items(), strict=True):
        for region in sorted(table.regions, key=lambda each: _moves(each).sum()):
            moves = _moves(region)
            shade = matplotlib.colormaps["coolwarm"](0.5 - 0.45 * moves.mean())
            name = ", ".join(("heat", "free", "cool")[move + 1] for move in moves)
            axes.fill(*corners(region).T, facecolor=shade, edgecolor="white", lw=0.8, label=name)
        axes.set(xlim=(-25, 25), ylim=(-REACH, REACH), xlabel="Reactor - set point (K)")
        axes.set_title(f"Linearised at {level:g} K: {len(table.regions)} regions")
    figure.axes[0].set_ylabel("Jacket - set point (K)")
    title = "The three moves:\nfree, or at a limit"
    figure.legend(handles=list(figure.axes[0].patches), title=title, loc="outside right center")


def corners(region: CriticalRegion) -> Array:
    """Return a region of the plane as a polygon, shape (corners, 2), cut to the table's reach."""
    polygon: Array = REACH * np.array([[-1.0, -1], [1, -1], [1, 1], [-1, 1]])
    for normal, offset in zip(region.normals, region.offsets, strict=True):
        kept = []
        for here, there in zip(polygon, np.roll(polygon, -1, axis=0), strict=True):
            first = normal @ here - offset
            second = normal @ there - offset
            if first <= 0:
                kept.append(here)
            if first * second < 0:
                kept.append(here + (there - here) * first / (first - second))
        polygon = np.array(kept)
    return polygon


def _moves(region: CriticalRegion) -> np.typing.NDArray[np.int_]:
    """Return 1 for each move at its upper limit, -1 for each at its lower, and else 0."""
    upper, lower = np.isin(np.arange(len(region.offsets)), region.active).reshape(2, -1).astype(int)
    return np.asarray(upper - lower)
