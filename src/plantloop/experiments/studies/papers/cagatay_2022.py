"""Çağatay and Karacan (2022): NLGPC against PID on a reactive-distillation column."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial

import numpy as np

from plantloop.experiments.studies import study
from plantloop.experiments.studies.papers import _cagatay_2022_cases as cases
from plantloop.experiments.studies.papers import _cagatay_2022_plots as plots
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.experiments.studies.study import PaperComparison, Standing, StudyPlot
from plantloop.runtime.result import Result

_SECTIONS = ("reaction", "reboiler")
_CELLS = [(metric, loop) for metric in ("iae", "ise") for loop in range(2)]
_PIDS = ("non-decoupled PID", "decoupled PID")

# In the order of _CELLS: the paper's Table 8, and an independent calculation of the same runs.
_PRINTED = {
    "non-decoupled NLGPC": ("2.22e15", "1.63e16", "9.12e28", "6.22e30"),
    "decoupled NLGPC": ("0.82", "6.09", "0.24", "2.87"),
    "non-decoupled PID": ("1348.10", "74.74", "1097.50", "6.50"),
    "decoupled PID": ("1082.50", "41.66", "382.19", "2.35"),
}
_CALCULATED = {
    "decoupled NLGPC": (0.904, 6.255, 0.2206, 2.854),
    "non-decoupled PID": (333.4, 46.60, 62.74, 4.561),
    "decoupled PID": (358.0, 20.90, 52.41, 3.317),
}
# The same calculation on rd_column: IAE in K·s, for the controllers in their order.
_CALCULATED_IAE = {
    "tour": [(399, 1116), (400, 1150), (221, 1154), (175, 694), (147, 691)],
    "disturbance": [(81, 134), (82, 134), (97, 135), (12, 45), (14, 38)],
}
_CALCULATED_PEAKS = (0.054, 0.053, 0.005, 0.020, 0.009)

_REMARKS = (
    "Table 8 is pure simulation on the paper's printed models. Its IAE and ISE are plain sums over "
    "samples: here 200 for NLGPC, on the NARIMAX model, and 3600 for PID, on the ARX model.",
    "The paper gives no starting temperatures. The two set-point steps, 0.21 K and 0.48 K, were "
    "fitted to its decoupled NLGPC row, so that row is calibrated: four figures, two of them free.",
    "The PID rows and the size of the divergence hang on digits that were not printed. The PID "
    "thresholds are 2 % around an independent calculation, not around the paper.",
    "No run of Table 8 could be made on a rig: the inputs are unlimited, and reach negative flows "
    "and 12 kW.",
    "rd_column is a stand-in calibrated to the paper's operating ranges, and was never compared "
    "with the rig. Its runs are free of noise, and its thresholds come from the same independent "
    "calculation. Non-decoupled NLGPC does not diverge on it.",
)


class Cagatay2022(study.Study):
    """NLGPC against PID, with and without decoupling, on a reactive-distillation column."""

    citation = (
        "M. T. Çağatay and S. Karacan, Multivariable generalized predictive control of reactive "
        "distillation column process for biodiesel production, Turkish Journal of Engineering "
        "6(1), 40-53 (2022)"
    )
    runs = len(_PRINTED) + len(cases.EXPERIMENTS) * len(cases.column_controllers())

    def run(self, runner: study.CaseRunner) -> study.StudyResult:
        controllers = cases.column_controllers()
        scenarios = {f"Table 8, {name}": case for name, case in cases.table_8_cases().items()} | {
            f"{experiment}, {name}": cases.column_case(experiment, tables)
            for experiment in cases.EXPERIMENTS
            for name, tables in controllers.items()
        }
        results = runner.run(scenarios)
        table_8 = {name: results[f"Table 8, {name}"] for name in _PRINTED}
        column = {
            experiment: {name: results[f"{experiment}, {name}"] for name in controllers}
            for experiment in cases.EXPERIMENTS
        }

        def plot(title: str, runs: Runs, names: Sequence[str]) -> StudyPlot:
            return StudyPlot(title, partial(plots.draw_runs, {name: runs[name] for name in names}))

        shown = [name for name in controllers if name != "PID"]  # it would hide PI
        divergence = partial(plots.draw_errors, table_8)
        return study.StudyResult(
            [*_claims(table_8), *_table_8(table_8), *_column_errors(column), *_decoupling(column)],
            [
                StudyPlot("Table 8: NLGPC diverges without decoupling", divergence),
                plot("Table 8: decoupled NLGPC", table_8, ["decoupled NLGPC"]),
                plot("Table 8: PID", table_8, _PIDS),
                plot("rd_column: the paper's four set-point pairs", column["tour"], shown),
                plot("rd_column: colder feed, then a colder room", column["disturbance"], shown),
                plot("rd_column: a step of the reboiler alone", column["interaction"], shown),
            ],
            _REMARKS,
        )


def _metric(result: Result, metric: str, loop: int) -> float:
    """Return a metric, or NaN, which misses every threshold, for a run that was cut short."""
    value = result.metrics[cases.OUTPUTS[loop]][0][metric] if result.status == "completed" else None
    return np.nan if value is None else value


def _claims(runs: Runs) -> Iterator[PaperComparison]:
    claim = partial(PaperComparison, "The paper's conclusions from Table 8")
    cells = {name: np.array([_metric(run, *cell) for cell in _CELLS]) for name, run in runs.items()}
    beyond = np.flatnonzero(cases.largest_error(runs["non-decoupled NLGPC"]) > 100)
    first = float(beyond[0]) if beyond.size else np.inf
    yield claim("Non-decoupled NLGPC: time to a 100 K error (s)", "diverges", first, high=30)
    wins = np.sum(cells["decoupled NLGPC"] < np.minimum(*(cells[name] for name in _PIDS)))
    yield claim("Figures with decoupled NLGPC best", "3 of 4", float(wins), low=3)
    wins = np.sum(cells["decoupled PID"] < cells["non-decoupled PID"])
    yield claim("Figures where decoupling helps PID", "4 of 4", float(wins), low=3)


def _table_8(runs: Runs) -> Iterator[PaperComparison]:
    for name, run in runs.items():
        for index, (metric, loop) in enumerate(_CELLS):
            printed = _PRINTED[name][index]
            low = -np.inf
            high = np.inf
            standing: Standing = "not reproduced"
            if name in _CALCULATED:
                low, high = (factor * _CALCULATED[name][index] for factor in (0.98, 1.02))
            if name == "decoupled NLGPC":
                low = max(low, 0.85 * float(printed))
                high = min(high, 1.15 * float(printed))
                standing = "calibrated"
            quantity = f"{metric.upper()}, {_SECTIONS[loop]}"
            ours = _metric(run, metric, loop)
            yield PaperComparison(f"Table 8: {name}", quantity, printed, ours, low, high, standing)


def _beyond(group: str, quantity: str, ours: float, low: float, high: float) -> PaperComparison:
    return PaperComparison(f"rd_column: {group}", quantity, "", ours, low, high, "beyond the paper")


def _column_errors(column: Mapping[str, Runs]) -> Iterator[PaperComparison]:
    for experiment, calculated in _CALCULATED_IAE.items():
        group = f"IAE of the {experiment} run (K·s)"
        for (name, run), pair in zip(column[experiment].items(), calculated, strict=True):
            for loop, expected in enumerate(pair):
                margin = max(0.05 * expected, 2)
                limits = (expected - margin, expected + margin)
                yield _beyond(
                    group, f"{name}, {_SECTIONS[loop]}", _metric(run, "iae", loop), *limits
                )
    for experiment in _CALCULATED_IAE:
        group = f"worst mean error in the last 300 s of a stretch of the {experiment} run (K)"
        for name, run in column[experiment].items():
            yield _beyond(group, name, cases.settled_error(run, experiment), -np.inf, 0.03)


def _decoupling(column: Mapping[str, Runs]) -> Iterator[PaperComparison]:
    for (name, run), peak in zip(column["interaction"].items(), _CALCULATED_PEAKS, strict=True):
        group = "peak reaction error after a reboiler step of 1 K (K)"
        yield _beyond(group, name, _metric(run, "peak", 0), peak - 0.001, peak + 0.001)
