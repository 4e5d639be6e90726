"""The experiments of Cueli and Bordons (2005), whose text makes claims but gives no figures."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from plantloop.controllers.mpc.batch.learning import smooth
from plantloop.experiments.studies.papers import _cueli_2005_plots as plots
from plantloop.experiments.studies.papers._cueli_2005_cases import (
    MISMATCH,
    MPC1,
    MPC2,
    OUTPUTS,
    OVERLOAD,
    by_batch,
    case,
    errors,
    inputs,
)
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.experiments.studies.study import (
    CaseRunner,
    PaperComparison,
    Standing,
    Study,
    StudyPlot,
    StudyResult,
)

INPUTS = (("valve", "%"), ("feed", "mmol/(L·s)"))
BATCH_LIMITS, MOVE_LIMITS = [5, 0.2], [3, 0.1]
INITIAL_INPUTS = [40, 1]
PROOF_BATCHES = 15
UNCHECKED = (math.inf, math.inf)

CASES = {
    "nominal": case(),
    "unit horizons": case(law={"preset": "unit"}),
    "MPC 1": case(1, law=MPC1),
    "MPC 2": case(1, law=MPC2),
    "MPC 1, warm water": case(1, warm_from=1, law=MPC1),
    "MPC 1, mismatch": case(1, plant=MISMATCH, law=MPC1),
    "warm water": case(warm_from=1),
    "warm water from batch 11": case(13, warm_from=11),
    "mismatch": case(plant=MISMATCH),
    "warm water, noise": case(warm_from=1, noise_seed=1),
    "mismatch, noise": case(plant=MISMATCH, noise_seed=1),
    "warm water, mismatch, noise": case(warm_from=1, plant=MISMATCH, noise_seed=1),
    "long horizons, warm water": case(warm_from=1, law={"preset": "long"}),
    "long horizons, warm water, noise": case(warm_from=1, noise_seed=1, law={"preset": "long"}),
    "overload": case(warm_from=1, plant=OVERLOAD),
    "overload, valve to 100 %": case(warm_from=1, plant=OVERLOAD, law={"limits": None}),
    "temperature limit 317.5 K": case(law={"output_limits": [[298, 317.5], [0, 1]]}),
    "tight limits": case(
        warm_from=1, law={"batch_limits": BATCH_LIMITS, "move_limits": MOVE_LIMITS}
    ),
    "unit horizons, no smoothing": case(PROOF_BATCHES, law={"preset": "unit", "smoothing": False}),
}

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


class Cueli2005(Study):
    """Iterative nonlinear MPC against linear MPC on the semibatch reactor."""

    citation = (
        "J. R. Cueli and C. Bordons, Iterative Nonlinear Control of a Semibatch Reactor. "
        "Stability Analysis, IEEE Conference on Decision and Control (2005)"
    )
    runs = len(CASES)

    def run(self, lab: CaseRunner) -> StudyResult:
        results = lab.run(CASES)
        parts = (_convergence, _linear_mpc, _repeated_faults, _horizons, _constraints, _noise)
        return StudyResult(
            [comparison for part in parts for comparison in part(results)],
            [
                StudyPlot("Error against batch number", partial(plots.draw_learning, results)),
                StudyPlot(
                    "Nominal plant: linear MPC, and INMPC as it learns",
                    partial(plots.draw_batches, results["nominal"], results["MPC 1"]),
                ),
                StudyPlot(
                    "Cooling water 6 K warmer from 300 to 480 s",
                    partial(
                        plots.draw_batches, results["warm water"], results["MPC 1, warm water"]
                    ),
                ),
            ],
            REMARKS,
        )


def _worst(
    results: Runs,
    group: str,
    claim: str,
    name: str,
    batches: tuple[int, int],
    most: tuple[float, ...],
) -> Iterator[PaperComparison]:
    """Compare the worst errors from one batch to another; ``most`` may leave out the second."""
    first, last = batches
    standing: Standing = "reproduced" if claim else "beyond the paper"
    span = f"batch {first}" if first == last else f"worst of batches {first} to {last}"
    worst = errors(results[name])[first - 1 : last].max(axis=0)
    for (output, unit), error, high in zip(OUTPUTS, worst, most, strict=False):
        quantity = f"{name}, {span}: {output} error ({unit})"
        yield PaperComparison(group, quantity, claim, float(error), high=high, standing=standing)


def _convergence(results: Runs) -> Iterator[PaperComparison]:
    group = "Convergence (Fig. 4 and eq. 27)"
    for name in ("nominal", "unit horizons"):
        yield from _worst(results, group, "", name, (1, 1), UNCHECKED)
        yield from _worst(results, group, "close after 3", name, (3, 30), (0.06, 2.5))
    name = "unit horizons, no smoothing"
    first_moves = np.vstack((INITIAL_INPUTS, inputs(results[name])[:PROOF_BATCHES, 0]))
    weights = CASES[name]["controllers"][0]["move_weights"]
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
        for (output, _), ratio in zip(OUTPUTS, linear / learnt, strict=True):
            quantity = f"{name}: {output} error over INMPC's in batch 3"
            yield PaperComparison(group, quantity, "worse", ratio, low=5)
    for name in ("MPC 1, warm water", "MPC 1, mismatch"):
        quantity, error = f"{name}: temperature error (K)", errors(results[name])[0, 0]
        yield PaperComparison(group, quantity, "", error, 0.6, 1.2, "beyond the paper")


def _repeated_faults(results: Runs) -> Iterator[PaperComparison]:
    group = "Repeated disturbance (Fig. 5) and model error"
    for name, claim in (("warm water", "compensated"), ("mismatch", "some robustness")):
        yield from _worst(results, group, "", name, (1, 1), UNCHECKED)
        yield from _worst(results, group, claim, name, (3, 3), (0.08, 3))
        yield from _worst(results, group, claim, name, (30, 30), (0.04, 2))
    name = "warm water from batch 11"
    quantity, error = f"{name}, batch 11: temperature error (K)", errors(results[name])[10, 0]
    yield PaperComparison(group, quantity, "", error, low=0.25, standing="beyond the paper")
    yield from _worst(results, group, "compensated", name, (13, 13), (0.08,))


def _horizons(results: Runs) -> Iterator[PaperComparison]:
    group = "Longer horizons"
    ratios = errors(results["long horizons, warm water"])[2] / errors(results["warm water"])[2]
    quantity = "warm water, batch 3: {} error over that with the paper's horizons"
    yield PaperComparison(group, quantity.format("temperature"), "better", ratios[0], high=1)
    yield PaperComparison(
        group, quantity.format("concentration"), "better", ratios[1], standing="not reproduced"
    )


def _constraints(results: Runs) -> Iterator[PaperComparison]:
    group = "Constraints (eq. 16)"
    name = "temperature limit 317.5 K"
    peak = by_batch(results[name], "temperature")[1:].max()
    yield PaperComparison(group, f"{name}: peak from batch 2 on (K)", "respected", peak, high=317.6)

    name = "tight limits"
    moves = inputs(results[name])
    stored = np.array([smooth(batch) for batch in moves[:-1]])
    for what, changes, limits in (
        ("from the stored batch", moves[1:] - stored, BATCH_LIMITS),
        ("in one sample", np.diff(moves, axis=1), MOVE_LIMITS),
    ):
        greatest = np.abs(changes).max(axis=(0, 1))
        for (actuator, unit), change, limit in zip(INPUTS, greatest, limits, strict=True):
            quantity = f"{name}: greatest change of the {actuator} {what} ({unit})"
            yield PaperComparison(group, quantity, "respected", change, limit - 1e-4, limit + 1e-4)
    yield from _worst(results, group, "", name, (30, 30), (0.06,))
    for name, most in (("overload", 0.15), ("overload, valve to 100 %", math.inf)):
        yield from _worst(results, group, "", name, (30, 30), (most,))


def _noise(results: Runs) -> Iterator[PaperComparison]:
    group = "Sensor noise"
    for name, most in (
        ("warm water, noise", (0.08, 3.5)),
        ("mismatch, noise", (0.08, 3.5)),
        ("warm water, mismatch, noise", (0.12, 9)),
        ("long horizons, warm water, noise", (0.10, 4.5)),
    ):
        yield from _worst(results, group, "", name, (5, 30), most)
