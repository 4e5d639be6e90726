"""The figures of the study ``kamesh-2017``."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.figure import Figure

from plantloop.experiments.studies.papers import _kamesh_2017_cases as cases
from plantloop.experiments.studies.papers._kamesh_2017_cases import BATCHES, BatchScore
from plantloop.experiments.studies.papers._kamesh_2017_tables import PRINTED
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.runtime.result import Result


def draw_campaign(figure: Figure, scores: Mapping[tuple[str, str], Sequence[BatchScore]]) -> None:
    """Plot the RMSOD of each batch under each master, beside the paper's."""
    places = np.arange(2 * BATCHES)
    for axes, product in zip(figure.subplots(1, 2, sharey=True), cases.SETPOINTS, strict=True):
        for colour, (law, label) in enumerate(cases.MASTERS.items()):
            ours = [each.rmsod for each in scores[law, product]]
            size = 4 if colour % 2 else 6
            axes.plot(places, ours, "o", color=f"C{colour}", markersize=size, label=label)
            if (law, product) in PRINTED:
                printed = np.array(PRINTED[law, product][0].split()[:-1], dtype=float)
                paper = printed.reshape(len(cases.SEASONS), -1)[:, :BATCHES].ravel()
                axes.plot(places, paper, "x", color=f"C{colour}", label=f"{label}, paper")
        axes.axvline(BATCHES - 0.5, color="#999999", linewidth=0.8)
        axes.set_xticks(places, [str(place % BATCHES + 1) for place in places])
        axes.set(title=f"Product {product}", xlabel="Batch: summer, then winter", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")
    figure.axes[0].set_ylabel("RMSOD (°F)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)


def draw_batch(figure: Figure, results: Runs, product: str) -> None:
    """Overlay the masters in the most fouled summer batch."""
    runs = {
        label: results[cases.run_name(law, product, "summer")]
        for law, label in cases.MASTERS.items()
    }
    _draw_runs(figure, runs, BATCHES)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def draw_loss_of_cooling(figure: Figure, result: Result) -> None:
    """Plot the one batch of this run."""
    _draw_runs(figure, {"": result}, 1)


def _draw_runs(figure: Figure, runs: Runs, batch: int) -> None:
    figure.set_size_inches(10, 6.5)
    reactor, jacket, valve = figure.subplots(3, sharex=True)
    for label, run in runs.items():
        rows = (run["batch"] == batch) & (run["time"] >= cases.FIRST_FEED)
        minutes = run["time"][rows] / 60
        mean = (run["jacket_inlet_temperature"] + run["jacket_outlet_temperature"]) / 2
        reactor.plot(minutes, cases.deviation(run)[rows], label=label)
        jacket.plot(minutes, mean[rows])
        valve.step(minutes, run["valve_position"][rows], where="post", linewidth=0.7)
    reactor.axhspan(-cases.BAND, cases.BAND, color="#999999", alpha=0.12, linewidth=0)
    reactor.set(title="Reactor less set point, with the band", ylabel="°F")
    jacket.set(title="Mean jacket temperature", ylabel="K")
    valve.set(title="Valve: cold water below 50, steam above", ylabel="%", xlabel="Time (min)")
    figure.align_ylabels()
