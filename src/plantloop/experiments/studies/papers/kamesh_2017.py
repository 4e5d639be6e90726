"""Kamesh and Rani (2017): adaptive ANN-EKFMPC on the Chylla-Haase reactor."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from plantloop.experiments.studies import study
from plantloop.experiments.studies.papers import _kamesh_2017_cases as cases
from plantloop.experiments.studies.papers import _kamesh_2017_plots as plots
from plantloop.experiments.studies.papers._kamesh_2017_cases import BatchScore, run_name
from plantloop.experiments.studies.papers._kamesh_2017_tables import PRINTED, TABLE_IV
from plantloop.experiments.studies.papers._runs import Runs
from plantloop.experiments.studies.study import PaperComparison, Standing, StudyPlot
from plantloop.runtime.result import Result

_TABLES = {"A": "Table II", "B": "Table III"}
_LOSS_OF_COOLING = "loss of cooling"

# Limits a little above an independent calculation of the same runs.
_MAX_RMSOD = {
    "ann_ekfmpc": {"A": 0.12, "B": 0.08},
    "ann_mpc": {"A": 0.13, "B": 0.08},
    "cascade_pi": {"A": 0.25, "B": 0.23},
    "feed_preview": {"A": 0.03, "B": 0.03},
}
_MAX_DISTURBED_RMSOD = {"A": 0.12, "B": 0.03}
_MAX_NRMSID = 0.13
_AGREEMENT = 0.25


_REMARKS = (
    "The paper's main claim, that ANN-EKFMPC leads ANN-MPC three- to fourfold, does not appear. "
    "Both settle near the same least-squares move, and here they tie.",
    "Product B is not comparable. No source was found for its data, and its recalled second feed "
    "of 40 minutes cannot be cooled, so ours stops after 10. Lower figures for B are no evidence "
    "of a better controller.",
    "ANN-EKFMPC on product A does about as well as the paper's in summer. The paper's much poorer "
    "winter figures do not appear, so our overall mean is lower. Here a figure without a threshold "
    f"counts as reproduced within {100 * _AGREEMENT:g} % of the paper's.",
    "The paper gives no sample time, scaling, initial weights, heat-up or limits. Ours are in "
    "docs/chylla-haase.md, and the controller fails without them. Table I is used as printed.",
    "RMSOD is the reactor's rms deviation from its set point, and NRMSID the valve's from 50 %, "
    "over 100 %. Both count from the first feed, at 1800 s. There is no noise, and no move is "
    "late. Thresholds lie a little above an independent calculation; the band is the paper's.",
    "The paper does not say how long its feed error lasts. Ours lasts from 3000 to 3600 s. An "
    "excess of 10 % for the whole batch thickens it until cooling fails.",
    "Feed preview knows the plant's exact structure, so its figures are optimistic.",
)


def _scenarios() -> dict[str, dict[str, Any]]:
    combinations = itertools.product(cases.MASTERS, cases.SETPOINTS, cases.SEASONS)
    scenarios = {run_name(*case): cases.campaign(*case) for case in combinations}
    for product, (label, change) in itertools.product(cases.SETPOINTS, TABLE_IV.items()):
        scenario = cases.campaign("ann_ekfmpc", product, "summer", 1)
        scenario["plant"]["parameters"] |= change.parameters
        scenarios[run_name("ann_ekfmpc", product, label)] = scenario | {"events": change.events}
    return scenarios | {_LOSS_OF_COOLING: cases.loss_of_cooling("feed_preview")}


class Kamesh2017(study.Study):
    """Adaptive ANN-EKFMPC against ANN-MPC on the Chylla-Haase reactor (Tables II to IV)."""

    citation = (
        "R. Kamesh and K. Y. Rani, Novel formulation of adaptive MPC as EKF using ANN model: "
        "multiproduct semibatch polymerization reactor case study, IEEE Transactions on Neural "
        "Networks and Learning Systems (2017), doi 10.1109/TNNLS.2016.2614878"
    )
    runs = len(_scenarios())

    def run(self, runner: study.CaseRunner) -> study.StudyResult:
        results = runner.run(_scenarios())
        scores = {
            (law, product): [
                cases.score(results[run_name(law, product, season)], batch)
                for season, batch in itertools.product(cases.SEASONS, range(1, cases.BATCHES + 1))
            ]
            for law, product in itertools.product(cases.MASTERS, cases.SETPOINTS)
        }
        unprinted = [case for case in scores if case not in PRINTED]
        comparisons = [
            *(row for case in PRINTED for row in _campaign_rows(*case, scores[case])),
            *(_lead(product, scores) for product in cases.SETPOINTS),
            *(row for product in cases.SETPOINTS for row in _disturbance_rows(product, results)),
            *(row for case in unprinted for row in _campaign_rows(*case, scores[case])),
            _cooling_lost(results[_LOSS_OF_COOLING]),
        ]
        figures = [StudyPlot("RMSOD of each batch", partial(plots.draw_campaign, scores=scores))]
        for product in cases.SETPOINTS:
            draw = partial(plots.draw_batch, results=results, product=product)
            figures.append(StudyPlot(f"Product {product}, summer, batch {cases.BATCHES}", draw))
        title = "Loss of cooling: product B with a long second feed, under feed preview"
        draw = partial(plots.draw_loss_of_cooling, result=results[_LOSS_OF_COOLING])
        return study.StudyResult(comparisons, [*figures, StudyPlot(title, draw)], _REMARKS)


def _pooled(scores: Sequence[BatchScore]) -> BatchScore:
    """Return the mean RMSOD and NRMSID of some batches, and their highest peak."""
    rmsod, peak, nrmsid = np.transpose(scores)
    return BatchScore(float(rmsod.mean()), float(peak.max()), float(nrmsid.mean()))


def _comparison(
    law: str, product: str, group: str, quantity: str, paper: str, ours: float, high: float = np.inf
) -> PaperComparison:
    standing: Standing = "not reproduced" if paper else "beyond the paper"
    if (law, product) == ("ann_ekfmpc", "A") and (
        high < np.inf or abs(ours / float(paper) - 1) <= _AGREEMENT
    ):
        standing = "reproduced"
    return PaperComparison(group, quantity, paper, ours, high=high, standing=standing)


def _campaign_rows(
    law: str, product: str, scores: Sequence[BatchScore]
) -> Iterator[PaperComparison]:
    rows: dict[str, BatchScore] = {}
    for season, batches in zip(
        cases.SEASONS, (scores[: cases.BATCHES], scores[cases.BATCHES :]), strict=True
    ):
        if (law, product) in PRINTED:
            rows |= {f"{season} batch {n}": each for n, each in enumerate(batches, 1)}
        rows[f"{season} mean"] = _pooled(batches)
    rows["overall mean"] = overall = _pooled(scores)

    printed = PRINTED.get((law, product))
    table = _TABLES[product] if printed else "Not in the paper"
    group = f"{table}: {cases.MASTERS[law]}, product {product}"

    row = partial(_comparison, law, product, group)
    measures = (
        ("RMSOD (°F)", "rmsod", _MAX_RMSOD[law][product]),
        ("NRMSID", "nrmsid", _MAX_NRMSID),
    )
    for column, (quantity, field, limit) in enumerate(measures):
        figures = printed[column].split() if printed else [""] * len(rows)
        for (label, ours), paper in zip(rows.items(), figures, strict=True):
            high = limit if ours is overall else np.inf
            yield row(f"{quantity}, {label}", paper, getattr(ours, field), high)
    yield row(f"Peak deviation (°F), worst of {len(scores)} batches", "", overall.peak, cases.BAND)


def _lead(product: str, scores: Mapping[tuple[str, str], Sequence[BatchScore]]) -> PaperComparison:
    laws = ("ann_mpc", "ann_ekfmpc")
    paper = [float(PRINTED[law, product][0].split()[-1]) for law in laws]
    ours = [_pooled(scores[law, product]).rmsod for law in laws]
    return PaperComparison(
        "The lead of ANN-EKFMPC",
        f"RMSOD of ANN-MPC over that of ANN-EKFMPC, product {product}",
        f"{paper[0] / paper[1]:.1f}",
        ours[0] / ours[1],
        standing="not reproduced",
    )


def _disturbance_rows(product: str, results: Runs) -> Iterator[PaperComparison]:
    row = partial(_comparison, "ann_ekfmpc", product, f"Table IV: ANN-EKFMPC, product {product}")
    scores = {
        label: cases.score(results[run_name("ann_ekfmpc", product, label)]) for label in TABLE_IV
    }
    column = 0 if product == "A" else 2
    for label, ours in scores.items():
        paper = TABLE_IV[label].printed.split()[column]
        yield row(f"RMSOD (°F), {label}", paper, ours.rmsod, high=_MAX_DISTURBED_RMSOD[product])
    for label, ours in scores.items():
        yield row(f"NRMSID, {label}", TABLE_IV[label].printed.split()[column + 1], ours.nrmsid)
    worst = _pooled(list(scores.values())).peak
    yield row(f"Peak deviation (°F), worst of {len(scores)} batches", "", worst, high=cases.BAND)


def _cooling_lost(result: Result) -> PaperComparison:
    group = "Not in the paper: loss of cooling"
    quantity = "Peak deviation (°F), product B with a second feed of 40 minutes"
    return PaperComparison(
        group, quantity, "", cases.score(result).peak, low=cases.BAND, standing="beyond the paper"
    )
