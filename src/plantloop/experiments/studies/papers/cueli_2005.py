"""The experiments of Cueli and Bordons (2005), whose text makes claims but gives no figures."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np

from plantloop.controllers.mpc.batch.learning import smooth
from plantloop.experiments.studies import study
from plantloop.experiments.studies.papers import _cueli_2005_cases as cases
from plantloop.experiments.studies.papers import _cueli_2005_plots as plots
from plantloop.experiments.studies.papers._cueli_2005_cases import errors
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.experiments.studies.study import PaperComparison, Standing, StudyPlot

INPUTS = (("valve", "%"), ("feed", "mmol/(L·s)"))
INITIAL_INPUTS = [40, 1]
UNCHECKED = (math.inf, math.inf)

REMARKS = (
    "The paper's text has no numerical results, and its references and disturbance are only "
    "drawn. Its claims are tested on references and a disturbance chosen here; its curves cannot "
    "be compared.",
    "Errors are the RMS of the noise-free reading minus its set point, over readings 1 to 60. The "
    "temperature's set point is delayed like its sensor. The law always keeps the nominal model.",
    "The two weightings of the linear MPC behave almost alike here.",
    "Longer horizons are better only in part: they learn the concentration more slowly.",
    "Cooling peaks at a valve opening of 87 %. With the paper's limit of 100 %, an overloaded "
    "reactor locks the valve open and gets worse again, so the valve stops at 85 % here.",
    "The paper mentions a filter between batches without giving it. Here it is a three-point mean.",
)


class Cueli2005(study.Study):
    """Iterative nonlinear MPC against linear MPC on the semibatch reactor."""

    citation = (
        "J. R. Cueli and C. Bordons, Iterative Nonlinear Control of a Semibatch Reactor. "
        "Stability Analysis, IEEE Conference on Decision and Control (2005)"
    )
    runs = len(cases.CASES)

    def run(self, runner: study.CaseRunner) -> study.StudyResult:
        results = runner.run(cases.CASES)
        parts = (_convergence, _linear_mpc, _repeated_faults, _horizons, _constraints, _noise)
        nominal = partial(plots.draw_batches, results["nominal"], results["MPC 1"])
        warm = partial(plots.draw_batches, results["warm water"], results["MPC 1, warm water"])
        figures = [
            StudyPlot("Error against batch number", partial(plots.draw_learning, results)),
            StudyPlot("Nominal plant: linear MPC, and INMPC as it learns", nominal),
            StudyPlot("Cooling water 6 K warmer from 300 to 480 s", warm),
        ]
        return study.StudyResult([row for part in parts for row in part(results)], figures, REMARKS)


def _worst(
    results: Runs,
    group: str,
    claim: str,
    name: str,
    batches: tuple[int, int],
    highs: Sequence[float],
) -> Iterator[PaperComparison]:
    """Compare the worst errors from one batch to another; ``highs`` may leave out the second."""
    first, last = batches
    standing: Standing = "reproduced" if claim else "beyond the paper"
    span = f"batch {first}" if first == last else f"worst of batches {first} to {last}"
    worst = errors(results[name])[first - 1 : last].max(axis=0)
    for (output, unit), error, high in zip(cases.OUTPUTS, worst, highs, strict=False):
        quantity = f"{name}, {span}: {output} error ({unit})"
        yield PaperComparison(group, quantity, claim, float(error), high=high, standing=standing)


def _convergence(results: Runs) -> Iterator[PaperComparison]:
    group = "Convergence (Fig. 4 and eq. 27)"
    for name in ("nominal", "unit horizons"):
        yield from _worst(results, group, "", name, (1, 1), UNCHECKED)
        yield from _worst(results, group, "close after 3", name, (3, 30), (0.06, 2.5))
    name = "unit horizons, no smoothing"
    first_moves = np.vstack((INITIAL_INPUTS, cases.inputs(results[name])[: cases.PROOF_BATCHES, 0]))
    weights = cases.CASES[name]["controllers"][0]["move_weights"]
    changes = np.sqrt(np.diff(first_moves, axis=0) ** 2 @ weights)
    quantity = f"{name}: greatest ratio of one change in the first move to the one before"
    ratio = float((changes[1:] / changes[:-1]).max())
    yield PaperComparison(group, quantity, "below 1", ratio, high=0.83)


def _linear_mpc(results: Runs) -> Iterator[PaperComparison]:
    group = "Linear MPC (Fig. 3)"
    learnt = errors(results["nominal"])[2]
    for name in ("MPC 1", "MPC 2"):
        linear = errors(results[name])[0]
        yield PaperComparison(group, f"{name}: temperature error (K)", "poor", linear[0], 0.6, 1.0)
        yield PaperComparison(group, f"{name}: concentration error (mmol/L)", "poor", linear[1])
        for (output, _), ratio in zip(cases.OUTPUTS, linear / learnt, strict=True):
            quantity = f"{name}: {output} error over INMPC's in batch 3"
            yield PaperComparison(group, quantity, "worse", ratio, low=5)
    for name in ("MPC 1, warm water", "MPC 1, mismatch"):
        quantity = f"{name}: temperature error (K)"
        error = errors(results[name])[0, 0]
        yield PaperComparison(group, quantity, "", error, 0.6, 1.2, "beyond the paper")


def _repeated_faults(results: Runs) -> Iterator[PaperComparison]:
    group = "Repeated disturbance (Fig. 5) and model error"
    for name, claim in (("warm water", "compensated"), ("mismatch", "some robustness")):
        yield from _worst(results, group, "", name, (1, 1), UNCHECKED)
        yield from _worst(results, group, claim, name, (3, 3), (0.08, 3))
        yield from _worst(results, group, claim, name, (30, 30), (0.04, 2))
    name = "warm water from batch 11"
    quantity = f"{name}, batch 11: temperature error (K)"
    error = errors(results[name])[10, 0]
    yield PaperComparison(group, quantity, "", error, low=0.25, standing="beyond the paper")
    yield from _worst(results, group, "compensated", name, (13, 13), (0.08,))


def _horizons(results: Runs) -> Iterator[PaperComparison]:
    group = "Longer horizons"
    ratios = errors(results["long horizons, warm water"])[2] / errors(results["warm water"])[2]
    row = partial(PaperComparison, group, paper="better")
    quantity = "warm water, batch 3: {} error over that with the paper's horizons"
    yield row(quantity.format("temperature"), ours=ratios[0], high=1)
    yield row(quantity.format("concentration"), ours=ratios[1], standing="not reproduced")


def _constraints(results: Runs) -> Iterator[PaperComparison]:
    group = "Constraints (eq. 16)"
    name = "temperature limit 317.5 K"
    peak = cases.by_batch(results[name], "temperature")[1:].max()
    yield PaperComparison(group, f"{name}: peak from batch 2 on (K)", "respected", peak, high=317.6)

    name = "tight limits"
    moves = cases.inputs(results[name])
    stored = np.array([smooth(batch) for batch in moves[:-1]])
    for what, changes, limits in (
        ("from the stored batch", moves[1:] - stored, cases.BATCH_LIMITS),
        ("in one sample", np.diff(moves, axis=1), cases.MOVE_LIMITS),
    ):
        greatest = np.abs(changes).max(axis=(0, 1))
        for (actuator, unit), change, limit in zip(INPUTS, greatest, limits, strict=True):
            quantity = f"{name}: greatest change of the {actuator} {what} ({unit})"
            yield PaperComparison(group, quantity, "respected", change, limit - 1e-4, limit + 1e-4)
    yield from _worst(results, group, "", name, (30, 30), (0.06,))
    for name, high in (("overload", 0.15), ("overload, valve to 100 %", math.inf)):
        yield from _worst(results, group, "", name, (30, 30), (high,))


def _noise(results: Runs) -> Iterator[PaperComparison]:
    group = "Sensor noise"
    for name, highs in (
        ("warm water, noise", (0.08, 3.5)),
        ("mismatch, noise", (0.08, 3.5)),
        ("warm water, mismatch, noise", (0.12, 9)),
        ("long horizons, warm water, noise", (0.10, 4.5)),
    ):
        yield from _worst(results, group, "", name, (5, 30), highs)
