"""Gupta et al. (2022): ILC above explicit MPC, for batch transesterification."""

import math
from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np

from plantloop.core.arrays import Array
from plantloop.experiments.studies import study
from plantloop.experiments.studies.papers import _gupta_2022_cases as cases
from plantloop.experiments.studies.papers import _gupta_2022_plots as plots
from plantloop.experiments.studies.study import PaperComparison, StudyPlot
from plantloop.runtime.result import Result
from plantloop.scenario.document import Document

_CASES = ("case 1", "case 2")
_SEEDS = (1, 2, 3)
_LEVELS = (338, 353, 368, 383.15)
_SCHEMES = ("heuristic", "ILC alone", "two tiers", "no step limit", "cooling only")

_REMARKS = (
    f"A scheme has converged in the first batch that ends within {cases.CONVERGED} kmol/m³ of the "
    "reference. The paper states no limit; this one gives both of its counts for the heuristic, "
    "so those two are calibrated. For ILC, each figure is the worst of three seeds.",
    "Only the paper's running text was available. The charge and the nominal 338 K were fitted to "
    "its three end points, and the kinetic and vessel constants are not verified against it.",
    "The printed jacket can only cool, and cannot recover the batch, so a hot stream was added.",
    "The printed regression takes the fault for an effect of the input, and stalls. With an offset "
    "regressor it learns faster than the paper reports, so the paper's counts and its figures for "
    "batch 4 are upper bounds here.",
    "Not reproduced: that the MPC tier speeds up learning. ILC alone already has perfect "
    "temperature control, and the two tie.",
    "Not reproduced: six critical regions. The paper gives no horizon, weights or limits, and "
    "horizons of 1 to 4 give 3, 5, 7 and 9.",
    "The paper's computing times, 2.6 s explicit and 7 s online, are not compared here; "
    "benchmarks/explicit_mpc.py measures the ratio.",
)


def _scenarios() -> dict[str, Document]:
    scenarios = {
        f"{name}, at 338 K": {"plant": {"model": "ideal_transesterification", "parameters": fault}}
        for name, fault in cases.FAULTS.items()
    }
    scenarios |= {law: cases.nominal_batch(law) for law in ("explicit_mpc", "online_mpc")}
    for case in _CASES:
        fault = cases.FAULTS[case]
        schemes = {
            "heuristic": cases.on_ideal_model(cases.heuristic(fault)),
            "heuristic above MPC": cases.heuristic(fault),
            "cooling only": cases.cooling_only(fault),
            "noisy temperature": cases.noisier(cases.two_tiers(fault), "reactor_temperature", 6.8),
            "noisy FAME": cases.noisier(cases.ilc_alone(fault), "fame", 0.018),
        }
        for seed in _SEEDS:
            schemes[f"ILC alone, seed {seed}"] = cases.ilc_alone(fault, seed)
            schemes[f"two tiers, seed {seed}"] = cases.two_tiers(fault, seed)
            schemes[f"no step limit, seed {seed}"] = cases.two_tiers(fault, seed, unlimited=True)
        scenarios |= {f"{case}, {scheme}": scenario for scheme, scenario in schemes.items()}
    return scenarios


class Gupta2022(study.Study):
    """Batch-to-batch ILC above explicit MPC, on a transesterification with a fault."""

    citation = (
        "N. Gupta, R. De, H. Kodamana and S. Bhartiya, Batch-to-batch adaptive iterative learning "
        "control - explicit model predictive control two-tier framework for the control of batch "
        "transesterification process, ACS Omega (2022), "
        "doi 10.1021/acsomega.2c04255"
    )
    runs = 33

    def run(self, runner: study.CaseRunner) -> study.StudyResult:
        runs = _SchemeRuns(runner.run(_scenarios()))
        schemes = {case: {each: runs.of(case, each)[0] for each in _SCHEMES} for case in _CASES}
        two_tiers = {case: schemes[case]["two tiers"] for case in _CASES}
        tables = {level: cases.critical_regions(level) for level in _LEVELS}
        row = partial(PaperComparison, "Explicit MPC", low=7, high=7, standing="not reproduced")
        regions = [row(f"critical regions at {t:g} K", "6", len(tables[t].regions)) for t in tables]
        drawn = {level: tables[level] for level in (_LEVELS[0], _LEVELS[-1])}
        figures = {
            "End-point error against batch": partial(plots.draw_convergence, schemes),
            "Two tiers, batches overlaid": partial(plots.draw_batches, two_tiers),
            "Critical regions of the explicit MPC": partial(plots.draw_regions, drawn),
        }
        rows = [*_counts(runs), *_end_points(runs), *_two_tiers(runs), *_mpc(runs), *regions]
        return study.StudyResult(rows, [StudyPlot(*each) for each in figures.items()], _REMARKS)


class _SchemeRuns(dict[str, Result]):
    def of(self, case: str, scheme: str) -> list[Result]:
        """Return a scheme's run, or its run for each seed."""
        name = f"{case}, {scheme}"
        return [self[name]] if name in self else [self[f"{name}, seed {seed}"] for seed in _SEEDS]

    def worst(self, case: str, scheme: str, figure: Callable[[Result], float]) -> float:
        """Return the largest figure over the seeds; NaN if a run did not complete."""
        runs = self.of(case, scheme)
        figures = [figure(run) if run.status == "completed" else math.nan for run in runs]
        return float(np.max(figures))


def _counts(runs: _SchemeRuns) -> Iterator[PaperComparison]:
    printed = {"case 1": (12, 6, 4), "case 2": (20, 9, 6)}
    for case, (heuristic, alone, both) in printed.items():
        row = partial(PaperComparison, f"Batches to converge, {case}")
        count = partial(runs.worst, case, figure=cases.batches_to_converge)
        exact = (heuristic, heuristic)
        near = (heuristic - 1, heuristic + 1)
        yield row("+2 K heuristic", str(heuristic), count("heuristic"), *exact, "calibrated")
        ours = count("heuristic above MPC")
        yield row("+2 K heuristic above MPC", "", ours, *near, "beyond the paper")
        yield row("ILC alone", str(alone), count("ILC alone"), high=alone)
        yield row("ILC above explicit MPC", str(both), count("two tiers"), high=both)
        saved = count("ILC alone") - count("two tiers")
        yield row("saved by the MPC tier", str(alone - both), saved, standing="not reproduced")
        beyond = partial(row, paper="", standing="beyond the paper")
        yield beyond("two tiers with no step limit", ours=count("no step limit"), high=2)
        yield beyond("two tiers, temperature noise 6.8 K", ours=count("noisy temperature"))
        yield beyond("ILC alone, FAME noise 0.018 kmol/m³", ours=count("noisy FAME"))


def _end_points(runs: _SchemeRuns) -> Iterator[PaperComparison]:
    row = partial(PaperComparison, "Without learning or heating (kmol/m³)")
    for case, paper in zip(cases.FAULTS, (0.8948, 0.8492, 0.8346), strict=True):
        ours = runs.worst(case, "at 338 K", lambda run: run["fame"][-1])
        limits = (round(paper - 2e-4, 4), round(paper + 2e-4, 4))
        yield row(f"end FAME at 338 K, {case}", str(paper), ours, *limits, "calibrated")
    for case, low in zip(_CASES, (0.035, 0.05), strict=True):
        ours = runs.worst(case, "cooling only", lambda run: cases.errors(run)[:, -1].min())
        quantity = f"lowest end error with cooling only, {case}"
        yield row(quantity, "", ours, low=low, standing="beyond the paper")


def _two_tiers(runs: _SchemeRuns) -> Iterator[PaperComparison]:
    def end(case: str, batch: int) -> float:
        return runs.worst(case, "two tiers", lambda run: cases.errors(run)[batch - 1, -1])

    def rmse(case: str, batch: int) -> float:
        return runs.worst(case, "two tiers", lambda run: _rms(cases.errors(run)[batch - 1]))

    row = partial(PaperComparison, "Two tiers (errors in kmol/m³)")
    calibrated = partial(row, standing="calibrated")
    not_reproduced = partial(row, standing="not reproduced")
    yield calibrated("case 1, end error of batch 1", "0.0456", end("case 1", 1), 0.0446, 0.0466)
    yield row("case 1, end error of batch 4", "0.0136", end("case 1", 4), high=0.0136)
    yield row("case 1, RMSE of batch 1", "0.0506", rmse("case 1", 1), 0.0476, 0.0536)
    yield not_reproduced("case 1, RMSE of batch 4", "0.0302", rmse("case 1", 4), high=0.0302)
    yield calibrated("case 2, end error of batch 1", "0.0602", end("case 2", 1), 0.0592, 0.0612)
    beyond = partial(row, paper="", standing="beyond the paper")
    yield beyond("case 2, end error of batch 6", ours=end("case 2", 6), high=0.012)
    for case in _CASES:
        for scheme, label in (("two tiers", case), ("no step limit", f"{case}, no step limit")):
            hottest = runs.worst(case, scheme, lambda run: run["reactor_temperature_true"].max())
            yield beyond(f"{label}, peak (K)", ours=hottest, high=386)


def _mpc(runs: Mapping[str, Result]) -> Iterator[PaperComparison]:
    explicit = runs["explicit_mpc"]
    online = runs["online_mpc"]
    fame = drift = gap = math.nan
    if explicit.status == online.status == "completed":
        fame = explicit["fame"][-1]
        drift = _rms(explicit["reactor_temperature_true"] - 338)
        flows = ("coolant_flow", "heating_flow")
        gap = max(abs(explicit[tag] - online[tag]).max() for tag in flows)
    row = partial(PaperComparison, "Explicit MPC", paper="", standing="beyond the paper")
    yield row("nominal batch, end FAME (kmol/m³)", ours=fame, low=0.8938, high=0.8958)
    yield row("nominal batch, RMS temperature error (K)", ours=drift, high=0.7)
    yield row("largest difference from online MPC (kg/s)", ours=gap, high=1e-6)


def _rms(values: Array) -> float:
    return float(np.sqrt(np.mean(values**2)))
