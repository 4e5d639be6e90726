"""Shi et al. (2013): two-layer predictive control of a continuous biodiesel reactor."""

import math
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from plantloop.core.arrays import Array
from plantloop.core.errors import PlantloopError
from plantloop.experiments.identification.fit.fitting import Identification
from plantloop.experiments.studies import study
from plantloop.experiments.studies.papers import _shi_2013_cases as cases
from plantloop.experiments.studies.papers import _shi_2013_plots as plots
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.experiments.studies.papers._shi_2013_cases import ALL_FOUR, PID, PRINTED, TWO_LAYER
from plantloop.experiments.studies.study import PaperComparison, Standing, StudyPlot
from plantloop.models.identified import IdentifiedModel
from plantloop.runtime.result import Result

_ANY = math.inf
_BEYOND: Standing = "beyond the paper"
_OUTPUTS = ("E (kmol/m³)", "T (K)")
_INPUTS = ("Fo (m³/s)", "Fc (m³/s)")
_TIMES = ("E (s)", "T (s)")

_GAINS = np.array([[-1.163, -6.540], [71.66, -928.2]])
_MAX_PEAKS = {
    cases.RICHER: (0.01, _ANY),
    cases.WARMER: (_ANY, 0.33),
    "coolant temperature": (0.001, 0.03),
    "stirrer speed": (0.001, 0.03),
    ALL_FOUR: (0.012, 0.33),
}
_PRINTED_PEAKS = {cases.RICHER: ("< 0.01", ""), cases.WARMER: ("", "< 0.33")}
_MAX_ESTER_PEAK_WITHOUT_W = 0.035
_RELAXED = {
    "T first": (cases.TEMPERATURE, (3.2669, 337.77), (0.12, 0.010438)),
    "E first": (cases.ESTER, (3.196, 332.472), (0.12, 0.020701)),
}

_REMARKS = (
    "E is the ester concentration, T the reactor temperature, Fo the feed flow and Fc the coolant "
    "flow. Settled means within 0.002 kmol/m³ and 0.03 K of the optimum. The paper's start-up "
    "takes until t = 400, in a unit and from a state that it does not give; ours is much shorter.",
    "The plant is a stand-in, calibrated to the paper's operating point and to the axes of its "
    "Figure 9. Figures marked calibrated are therefore no evidence for the paper.",
    "The paper's cost has a weight W on the inputs' distance from their targets, but its control "
    "law has none, and it gives no value. 'W = 0' is that law; 'two-layer' has W = 10⁴, chosen "
    "here. The bound of 0.01 kmol/m³ after a triglyceride step holds only with that W.",
    "A general advantage over PID is not reproduced. On this plant the paper's PID is well "
    "damped, beats the printed law on E, has a lower peak in T than 'two-layer' after all four "
    "disturbances, and moves the coolant less at start-up.",
    "The paper's test signals, ±0.1 and ±0.005 m³/s for 1000 samples, would need a negative feed "
    "flow. Here they are ±5 % for 2000 samples.",
)


class Shi2013(study.Study):
    """Two-layer predictive control of a biodiesel CSTR, from identification to disturbances."""

    citation = (
        "H. Shi, D. Wang, D. Yuan and T. Wang, Two-Layer Predictive Control of a Continuous "
        "Biodiesel Transesterification Reactor, Journal of Applied Mathematics 2013, article "
        "587841, doi 10.1155/2013/587841"
    )
    runs = 28

    def run(self, runner: study.CaseRunner) -> study.StudyResult:
        experiments = {"GBN": cases.experiment(), "GBN, noise": cases.experiment(noise=True)}
        opened = _completed(runner.run(cases.small_steps() | experiments))
        exact = cases.exact_response(opened)
        found = cases.fit(opened["GBN"])
        identified = found.model.step_response(cases.OUTPUTS, cases.INPUTS, cases.MODEL_LENGTH)
        noisy = cases.two_layer(cases.fit(opened["GBN, noise"]).model, ALL_FOUR, noise=True)
        runs = _completed(runner.run(closed_loop_cases(found.model) | {"noise": noisy}))
        group = "With sensor noise, in identification and control"
        row = partial(_at_most, group, "true peak error, all four", _OUTPUTS, standing=_BEYOND)
        comparisons = [
            *_plant(opened, exact),
            *identification_figures(found, exact),
            *closed_loop_figures(runs),
            *row(_peaks(runs["noise"]), (0.015, 0.33)),
        ]
        responses = plots.step_responses("Step responses (Figures 8 and 9)", identified, exact)
        return study.StudyResult(comparisons, [responses, *_trends(runs)], _REMARKS)


def closed_loop_cases(model: IdentifiedModel) -> dict[str, cases.Case]:
    """Return the runs without noise. Each one with a disturbance begins with the start-up."""
    controllers = [(law, upset) for law in (TWO_LAYER, PRINTED) for upset in cases.UPSETS]
    return {
        **{
            f"{law}, {upset}": cases.two_layer(model, upset, **cases.VARIANTS[law])
            for law, upset in (*controllers, (cases.CONSTRAINED, ALL_FOUR))
        },
        **{f"{PID}, {upset}": cases.pid(upset) for upset in cases.UPSETS},
        "opposite costs": cases.two_layer(model, None, costs=[-1, 1]),
        "QP, 0": cases.two_layer(model, None, cost_target=0),
        "QP, 0.1": cases.two_layer(model, None, cost_target=0.1),
        **{name: cases.relaxation(model, first) for name, (first, _, _) in _RELAXED.items()},
    }


def closed_loop_figures(runs: Runs) -> list[PaperComparison]:
    """Judge the runs of ``closed_loop_cases``."""
    return [*_targets(runs), *_start_up(runs), *_disturbances(runs), *_relaxation(runs)]


def identification_figures(found: Identification, exact: Array) -> Iterator[PaperComparison]:
    """Judge a model against the plant's small-signal response."""
    group = "Identification (Figures 4 to 9)"
    identified = found.model.step_response(cases.OUTPUTS, cases.INPUTS, cases.MODEL_LENGTH)
    error = 100 * np.abs(identified - exact[: len(identified)]).max(axis=0) / np.abs(exact[-1])
    for row, column in np.ndindex(2, 2):
        name = _channel(row, column)
        # The feed's effect on the temperature is the least linear.
        max_error, min_fit = (8, 75) if name == "T from Fo" else (2, 97)
        fit = found.comparison(cases.OUTPUTS[row], cases.INPUTS[column]).validation_fit
        quantity = f"{name}: worst error of the step response (% of gain)"
        yield PaperComparison(group, quantity, "", error[row, column], high=max_error)
        quantity = f"{name}: validation fit (%)"
        yield PaperComparison(group, quantity, "small errors", fit, low=min_fit)


def _completed(runs: Runs) -> Runs:
    for name, run in runs.items():
        if run.status != "completed":
            raise PlantloopError(f"the run '{name}' {run.status}: {run.reason}")
    return runs


def _channel(row: int, column: int) -> str:
    return f"{'ET'[row]} from {('Fo', 'Fc')[column]}"


def _peaks(run: Result) -> Array:
    return np.array(cases.errors(run)[1].max(axis=0))


def _at_most(
    group: str,
    quantity: str,
    names: Sequence[str],
    ours: Array,
    highs: Sequence[float],
    paper: Sequence[str] = ("", ""),
    standing: Standing = "reproduced",
) -> Iterator[PaperComparison]:
    for name, value, high, printed in zip(names, ours, highs, paper, strict=True):
        yield PaperComparison(group, f"{quantity}: {name}", printed, value, -_ANY, high, standing)


def _near(
    group: str,
    quantity: str,
    names: Sequence[str],
    ours: Array,
    expected: ArrayLike,
    tolerance: ArrayLike,
    standing: Standing,
) -> Iterator[PaperComparison]:
    """Compare with the paper's own figures, unless the standing says that it has none."""
    middle, width = np.broadcast_arrays(expected, tolerance)
    for name, value, centre, half in zip(names, ours, middle, width, strict=True):
        printed = "" if standing == _BEYOND else f"{centre:g}"
        limits = (centre - half, centre + half)
        yield PaperComparison(group, f"{quantity}: {name}", printed, value, *limits, standing)


def _plant(runs: Runs, exact: Array) -> Iterator[PaperComparison]:
    group = "The plant"
    gains = exact[-1]
    steady = np.mean([cases.outputs(runs[name])[-1] for name in cases.small_steps()], axis=0)
    yield from _near(group, "steady state", _OUTPUTS, steady, cases.CORNER, 1e-5, "calibrated")
    for row, column in np.ndindex(2, 2):
        low, high = sorted(_GAINS[row, column] * np.array([0.99, 1.01]))
        quantity = f"gain, {_channel(row, column)} (per m³/s)"
        paper = ("about -7", "about -900")[row] if column else ""
        standing: Standing = "calibrated" if column else _BEYOND
        yield PaperComparison(group, quantity, paper, gains[row, column], low, high, standing)
    seconds = cases.settling_times(np.abs(exact / gains - 1), np.array(0.02)).max()
    samples = 1 + seconds / cases.SAMPLE_TIME
    quantity = "open-loop settling to 2 % (samples)"
    yield PaperComparison(group, quantity, "model length 200", samples, -_ANY, 200, "calibrated")


def _targets(runs: Runs) -> Iterator[PaperComparison]:
    group = "Steady-state targets (equation 55)"
    run = runs[f"{TWO_LAYER}, {ALL_FOUR}"]
    targets = cases.targets(run)[: len(cases.errors(run)[0])]
    worst = targets[np.abs(targets - cases.CORNER).argmax(axis=0), [0, 1]]
    yield from _near(
        group, "LP, throughout start-up", _OUTPUTS, worst, cases.CORNER, 1e-4, "reproduced"
    )
    flows = cases.inputs(run)[len(targets) - 1]
    yield from _near(
        group, "after start-up", _INPUTS, flows, cases.NOMINAL, cases.NOMINAL / 200, "calibrated"
    )
    for name, quantity, corner in (
        ("QP, 0", "QP with cost target 0", cases.CORNER),
        ("opposite costs", "LP with opposite costs", (3.0536, 338.25)),
    ):
        last = cases.targets(runs[name])[-1]
        yield from _near(group, quantity, _OUTPUTS, last, corner, 1e-4, _BEYOND)
    feed, coolant = cases.inputs(runs["QP, 0.1"])[-1]
    quantity = "QP with cost target 0.1: Fo - Fc (m³/s)"
    yield PaperComparison(group, quantity, "", feed - coolant, 0.099, 0.101, _BEYOND)


def _start_up(runs: Runs) -> Iterator[PaperComparison]:
    group = "Start-up (Figures 10 and 11)"
    errors = {law: cases.errors(runs[f"{law}, {ALL_FOUR}"])[0] for law in (*cases.VARIANTS, PID)}
    for law, error in errors.items():
        highs = (500, 500) if law == PRINTED else (150, 150)
        in_paper = law in (TWO_LAYER, PRINTED)
        paper = ("by about 400" if in_paper else "", "")
        standing: Standing = "reproduced" if in_paper else _BEYOND
        times = cases.settling_times(error)
        yield from _at_most(group, f"{law}, settling", _TIMES, times, highs, paper, standing)
    quantity = "integral of |error| in E, as a share of PID's"
    two_layer, printed, pid = (errors[law][:, 0].sum() for law in (TWO_LAYER, PRINTED, PID))
    # It holds only with the W that was chosen here.
    label = f"{TWO_LAYER}, {quantity}"
    yield PaperComparison(group, label, "below 1", two_layer / pid, -_ANY, 1, "calibrated")
    yield _against_pid(group, f"{PRINTED}, {quantity}", printed / pid)
    two_layer, pid = (_coolant_travel(runs[f"{law}, {ALL_FOUR}"]) for law in (TWO_LAYER, PID))
    yield _against_pid(group, f"{TWO_LAYER}, travel of Fc, as a share of PID's", two_layer / pid)


def _against_pid(group: str, quantity: str, share: float) -> PaperComparison:
    standing: Standing = "reproduced" if share < 1 else "not reproduced"
    return PaperComparison(group, quantity, "below 1", share, standing=standing)


def _coolant_travel(run: Result) -> float:
    flows = run[cases.COOLANT][run["time"] < cases.UPSET_TIME]
    return float(np.abs(np.diff(flows, prepend=cases.FIRST_COOLANT_FLOW)).sum())


def _disturbances(runs: Runs) -> Iterator[PaperComparison]:
    for law in (TWO_LAYER, PRINTED, PID, cases.CONSTRAINED):
        group = f"Disturbances (Figures 12 and 13): {law}"
        own = {upset: runs[key] for upset in cases.UPSETS if (key := f"{law}, {upset}") in runs}
        standing: Standing = "reproduced" if law in (TWO_LAYER, PRINTED) else _BEYOND
        for upset, run in own.items():
            yield from _peak_errors(group, law, upset, run)
        slowest = np.max([cases.settling_times(cases.errors(run)[1]) for run in own.values()], 0)
        paper = ("", "") if standing == _BEYOND else ("< 1000", "< 1000")
        yield from _at_most(group, "slowest recovery", _TIMES, slowest, (999, 999), paper, standing)
        flows = cases.inputs(own[ALL_FOUR])[-1]
        final = np.array([0.16435, 0.02133])
        yield from _near(group, "final, all four", _INPUTS, flows, final, final / 200, _BEYOND)
        if law == TWO_LAYER:
            yield from _worst_upsets(group, own)


def _worst_upsets(group: str, runs: Runs) -> Iterator[PaperComparison]:
    for row, worst in enumerate((cases.RICHER, cases.WARMER)):
        others = (_peaks(run)[row] for upset, run in runs.items() if upset not in (worst, ALL_FOUR))
        quantity = f"peak in {'ET'[row]}: {worst} over the next worst"
        ratio = _peaks(runs[worst])[row] / max(others)
        yield PaperComparison(group, quantity, "above 1", ratio, low=1)


def _peak_errors(group: str, law: str, upset: str, run: Result) -> Iterator[PaperComparison]:
    highs = _MAX_PEAKS[upset]
    if law in (PRINTED, PID) and upset in (cases.RICHER, ALL_FOUR):
        highs = (_MAX_ESTER_PEAK_WITHOUT_W, highs[1])
    standing = _BEYOND
    paper = ("", "")
    if law in (TWO_LAYER, PRINTED) and upset != ALL_FOUR:
        standing = "reproduced"
        paper = _PRINTED_PEAKS.get(upset, paper)
        if upset == cases.RICHER:
            # W was chosen to meet this figure.
            standing = "calibrated" if law == TWO_LAYER else "not reproduced"
    figures = _at_most(group, f"peak, {upset}", _OUTPUTS, _peaks(run), highs, paper, standing)
    return (each for each in figures if each.passed is not None)


def _relaxation(runs: Runs) -> Iterator[PaperComparison]:
    group = "Ranked relaxation, with 5 % more triglyceride and Fo at most 0.12 m³/s"
    for name, (_, outputs, flows) in _RELAXED.items():
        ours = np.concatenate((cases.outputs(runs[name])[-1], cases.inputs(runs[name])[-1]))
        tolerance = (0.001, 0.02, flows[0] / 200, flows[1] / 200)
        names = (*_OUTPUTS, *_INPUTS)
        yield from _near(group, name, names, ours, (*outputs, *flows), tolerance, _BEYOND)


def _trends(runs: Runs) -> list[StudyPlot]:
    laws = {law: runs[f"{law}, {ALL_FOUR}"] for law in (*cases.VARIANTS, PID)}
    singles = {upset: runs[f"{TWO_LAYER}, {upset}"] for upset in cases.UPSETS if upset != ALL_FOUR}
    one_at_a_time = "One disturbance at a time, two-layer (Figures 12 and 13)"
    return [
        plots.trends("Start-up (Figures 10 and 11)", laws, 0, 150),
        plots.trends(one_at_a_time, singles, 950, 1600),
        plots.trends("All four disturbances at once", laws, 950, 1600),
        plots.trends("Ranked relaxation", {name: runs[name] for name in _RELAXED}, 0, 800),
    ]
