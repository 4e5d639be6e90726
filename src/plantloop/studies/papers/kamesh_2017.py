"""Kamesh and Rani (2017): adaptive ANN-EKFMPC on the Chylla-Haase reactor."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from plantloop.simulation.result import Result
from plantloop.studies.papers._kamesh_2017_cases import (
    BAND,
    BATCHES,
    FIRST_FEED,
    SEASONS,
    SETPOINTS,
    Score,
    campaign,
    deviation,
    loss_of_cooling,
    score,
)
from plantloop.studies.study import Comparison, Findings, Lab, Plot, Standing, Study

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MASTERS = {
    "ann_ekfmpc": "ANN-EKFMPC",
    "ann_mpc": "ANN-MPC",
    "cascade_pi": "cascade PI",
    "feed_preview": "feed preview",
}
_TABLES = {"A": "Table II", "B": "Table III"}
_LOSS_OF_COOLING = "loss of cooling"

# Tables II and III, RMSOD and then NRMSID: summer batches 1 to 5 and their mean, winter likewise,
# and the overall mean.
_PRINTED = {
    ("ann_ekfmpc", "A"): (
        "0.0899 0.0762 0.0806 0.0723 0.0951 0.0828 "
        "0.2680 0.2655 0.2041 0.3540 0.3247 0.2834 0.1831",
        "0.0921 0.0858 0.0919 0.0999 0.1205 0.0980 "
        "0.1806 0.1735 0.1676 0.1701 0.1652 0.1714 0.1347",
    ),
    ("ann_mpc", "A"): (
        "0.9618 0.8738 0.8087 0.7953 0.7324 0.8344 "
        "0.8478 0.8012 0.7229 0.7025 0.6294 0.7407 0.7875",
        "0.2879 0.2266 0.1898 0.2526 0.2039 0.2326 "
        "0.2040 0.3158 0.2748 0.2534 0.2211 0.2538 0.2432",
    ),
    ("ann_ekfmpc", "B"): (
        "0.1115 0.1093 0.1224 0.1130 0.0985 0.1109 "
        "0.6081 0.4960 0.4834 0.4898 0.4746 0.5103 0.3106",
        "0.1084 0.1163 0.1653 0.1438 0.1437 0.1355 "
        "0.2388 0.2357 0.2390 0.2756 0.2747 0.2527 0.1941",
    ),
    ("ann_mpc", "B"): (
        "1.1632 1.1202 1.2614 1.1640 0.7775 1.0972 "
        "0.7588 0.7402 0.5798 0.4290 0.9979 0.7011 0.8992",
        "0.3535 0.2290 0.2407 0.3208 0.3145 0.2917 "
        "0.2849 0.3693 0.3743 0.3874 0.3228 0.3477 0.3197",
    ),
}
# Limits a little above an independent calculation of the same runs.
_MOST_RMSOD = {
    "ann_ekfmpc": {"A": 0.12, "B": 0.08},
    "ann_mpc": {"A": 0.13, "B": 0.08},
    "cascade_pi": {"A": 0.25, "B": 0.23},
    "feed_preview": {"A": 0.03, "B": 0.03},
}
_MOST_DISTURBED_RMSOD = {"A": 0.12, "B": 0.03}
_MOST_NRMSID = 0.13
_AGREEMENT = 0.25


class _Disturbance(NamedTuple):
    """A row of Table IV: what it prints (RMSOD and NRMSID of A, then of B), and what we change."""

    printed: str
    events: Sequence[Mapping[str, Any]] = ()
    parameters: Mapping[str, float] = {}


def _impurity(factor: float) -> list[dict[str, Any]]:
    return [{"at": 0, "disturbances": {"impurity_factor": factor}}]


def _feed_error(factor: float) -> list[dict[str, Any]]:
    return [
        {"at": at, "disturbances": {"feed_factor": value}}
        for at, value in ((3000, factor), (3600, 1))
    ]


_TABLE_IV = {
    "no disturbance": _Disturbance("0.0899 0.0921 0.1115 0.1076"),
    "impurity 0.9": _Disturbance("0.0901 0.0914 0.1082 0.1057", _impurity(0.9)),
    "impurity 1.1": _Disturbance("0.0902 0.0924 0.1145 0.1090", _impurity(1.1)),
    "feed 0.9": _Disturbance("0.0877 0.0893 0.1066 0.1020", _feed_error(0.9)),
    "feed 1.1": _Disturbance("0.0920 0.0953 0.1179 0.1146", _feed_error(1.1)),
    "θ1 28.8 s": _Disturbance("0.0755 0.1797 0.1072 0.1477", (), {"jacket_delay": 28.8}),
    "θ2 21 s": _Disturbance("0.0792 0.0908 0.1058 0.1146", (), {"recirculation_delay": 21}),
    "θ2 9 s": _Disturbance("0.0719 0.1056 0.1204 0.1243", (), {"recirculation_delay": 9}),
}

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


def _name(law: str, product: str, case: str) -> str:
    return f"{_MASTERS[law]}, {product}, {case}"


def _cases() -> dict[str, dict[str, Any]]:
    cases = {
        _name(*case): campaign(*case) for case in itertools.product(_MASTERS, SETPOINTS, SEASONS)
    }
    for product, (label, change) in itertools.product(SETPOINTS, _TABLE_IV.items()):
        scenario = campaign("ann_ekfmpc", product, "summer", 1)
        scenario["plant"]["parameters"] |= change.parameters
        cases[_name("ann_ekfmpc", product, label)] = scenario | {"events": change.events}
    return cases | {_LOSS_OF_COOLING: loss_of_cooling("feed_preview")}


class Kamesh2017(Study):
    """Adaptive ANN-EKFMPC against ANN-MPC on the Chylla-Haase reactor (Tables II to IV)."""

    citation = (
        "R. Kamesh and K. Y. Rani, Novel formulation of adaptive MPC as EKF using ANN model: "
        "multiproduct semibatch polymerization reactor case study, IEEE Transactions on Neural "
        "Networks and Learning Systems (2017), doi 10.1109/TNNLS.2016.2614878"
    )
    runs = len(_cases())

    def run(self, lab: Lab) -> Findings:
        results = lab.run(_cases())
        scores = {
            (law, product): [
                score(results[_name(law, product, season)], batch)
                for season, batch in itertools.product(SEASONS, range(1, BATCHES + 1))
            ]
            for law, product in itertools.product(_MASTERS, SETPOINTS)
        }
        comparisons = [
            *(row for case in _PRINTED for row in _campaign_rows(*case, scores[case])),
            *(_lead(product, scores) for product in SETPOINTS),
            *(row for product in SETPOINTS for row in _disturbance_rows(product, results)),
            *(
                row
                for case in scores
                if case not in _PRINTED
                for row in _campaign_rows(*case, scores[case])
            ),
            _cooling_lost(results[_LOSS_OF_COOLING]),
        ]
        plots = [
            Plot("RMSOD of each batch", partial(_draw_campaign, scores=scores)),
            *(
                Plot(
                    f"Product {product}, summer, batch {BATCHES}",
                    partial(_draw_batch, results=results, product=product),
                )
                for product in SETPOINTS
            ),
            Plot(
                "Loss of cooling: product B with a long second feed, under feed preview",
                partial(_draw_loss_of_cooling, result=results[_LOSS_OF_COOLING]),
            ),
        ]
        return Findings(comparisons, plots, _REMARKS)


def _pooled(scores: Sequence[Score]) -> Score:
    """Return the mean RMSOD and NRMSID of some batches, and their highest peak."""
    rmsod, peak, nrmsid = np.transpose(scores)
    return Score(float(rmsod.mean()), float(peak.max()), float(nrmsid.mean()))


def _comparison(
    law: str, product: str, group: str, quantity: str, paper: str, ours: float, high: float = np.inf
) -> Comparison:
    standing: Standing = "not reproduced" if (law, product) in _PRINTED else "beyond the paper"
    if (law, product) == ("ann_ekfmpc", "A") and (
        high < np.inf or abs(ours / float(paper) - 1) <= _AGREEMENT
    ):
        standing = "reproduced"
    return Comparison(group, quantity, paper, ours, high=high, standing=standing)


def _campaign_rows(law: str, product: str, scores: Sequence[Score]) -> Iterator[Comparison]:
    rows: dict[str, Score] = {}
    for season, batches in zip(SEASONS, (scores[:BATCHES], scores[BATCHES:]), strict=True):
        if (law, product) in _PRINTED:
            rows |= {f"{season} batch {n}": each for n, each in enumerate(batches, 1)}
        rows[f"{season} mean"] = _pooled(batches)
    rows["overall mean"] = overall = _pooled(scores)

    printed = _PRINTED.get((law, product))
    table = _TABLES[product] if printed else "Not in the paper"
    group = f"{table}: {_MASTERS[law]}, product {product}"

    row = partial(_comparison, law, product, group)
    measures = (
        ("RMSOD (°F)", "rmsod", _MOST_RMSOD[law][product]),
        ("NRMSID", "nrmsid", _MOST_NRMSID),
    )
    for column, (quantity, field, most) in enumerate(measures):
        figures = printed[column].split() if printed else [""] * len(rows)
        for (label, ours), paper in zip(rows.items(), figures, strict=True):
            high = most if ours is overall else np.inf
            yield row(f"{quantity}, {label}", paper, getattr(ours, field), high)
    yield row(f"Peak deviation (°F), worst of {len(scores)} batches", "", overall.peak, BAND)


def _lead(product: str, scores: Mapping[tuple[str, str], Sequence[Score]]) -> Comparison:
    laws = ("ann_mpc", "ann_ekfmpc")
    paper = [float(_PRINTED[law, product][0].split()[-1]) for law in laws]
    ours = [_pooled(scores[law, product]).rmsod for law in laws]
    return Comparison(
        "The lead of ANN-EKFMPC",
        f"RMSOD of ANN-MPC over that of ANN-EKFMPC, product {product}",
        f"{paper[0] / paper[1]:.1f}",
        ours[0] / ours[1],
        standing="not reproduced",
    )


def _disturbance_rows(product: str, results: Mapping[str, Result]) -> Iterator[Comparison]:
    row = partial(_comparison, "ann_ekfmpc", product, f"Table IV: ANN-EKFMPC, product {product}")
    scores = {label: score(results[_name("ann_ekfmpc", product, label)]) for label in _TABLE_IV}
    column = 0 if product == "A" else 2
    for label, ours in scores.items():
        paper = _TABLE_IV[label].printed.split()[column]
        yield row(f"RMSOD (°F), {label}", paper, ours.rmsod, high=_MOST_DISTURBED_RMSOD[product])
    for label, ours in scores.items():
        yield row(f"NRMSID, {label}", _TABLE_IV[label].printed.split()[column + 1], ours.nrmsid)
    worst = _pooled(list(scores.values())).peak
    yield row(f"Peak deviation (°F), worst of {len(scores)} batches", "", worst, high=BAND)


def _cooling_lost(result: Result) -> Comparison:
    return Comparison(
        "Not in the paper: loss of cooling",
        "Peak deviation (°F), product B with a second feed of 40 minutes",
        "",
        score(result).peak,
        low=BAND,
        standing="beyond the paper",
    )


def _draw_campaign(figure: "Figure", scores: Mapping[tuple[str, str], Sequence[Score]]) -> None:
    places = np.arange(2 * BATCHES)
    for axes, product in zip(figure.subplots(1, 2, sharey=True), SETPOINTS, strict=True):
        for colour, (law, label) in enumerate(_MASTERS.items()):
            ours = [each.rmsod for each in scores[law, product]]
            axes.plot(
                places, ours, "o", color=f"C{colour}", markersize=6 - colour % 2 * 2, label=label
            )
            if (law, product) in _PRINTED:
                printed = np.array(_PRINTED[law, product][0].split()[:-1], dtype=float)
                paper = printed.reshape(len(SEASONS), -1)[:, :BATCHES].ravel()
                axes.plot(places, paper, "x", color=f"C{colour}", label=f"{label}, paper")
        axes.axvline(BATCHES - 0.5, color="#999999", linewidth=0.8)
        axes.set_xticks(places, [str(place % BATCHES + 1) for place in places])
        axes.set(title=f"Product {product}", xlabel="Batch: summer, then winter", yscale="log")
        axes.yaxis.set_major_formatter("{x:g}")
    figure.axes[0].set_ylabel("RMSOD (°F)")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=6)


def _draw_batch(figure: "Figure", results: Mapping[str, Result], product: str) -> None:
    runs = {label: results[_name(law, product, "summer")] for law, label in _MASTERS.items()}
    _draw_runs(figure, runs, BATCHES)
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside upper center", ncols=4)


def _draw_loss_of_cooling(figure: "Figure", result: Result) -> None:
    _draw_runs(figure, {"": result}, 1)


def _draw_runs(figure: "Figure", runs: Mapping[str, Result], batch: int) -> None:
    figure.set_size_inches(10, 6.5)
    reactor, jacket, valve = figure.subplots(3, sharex=True)
    for label, run in runs.items():
        rows = (run["batch"] == batch) & (run["time"] >= FIRST_FEED)
        minutes = run["time"][rows] / 60
        mean = (run["jacket_inlet_temperature"] + run["jacket_outlet_temperature"]) / 2
        reactor.plot(minutes, deviation(run)[rows], label=label)
        jacket.plot(minutes, mean[rows])
        valve.step(minutes, run["valve_position"][rows], where="post", linewidth=0.7)
    reactor.axhspan(-BAND, BAND, color="#999999", alpha=0.12, linewidth=0)
    reactor.set(title="Reactor less set point, with the band", ylabel="°F")
    jacket.set(title="Mean jacket temperature", ylabel="K")
    valve.set(title="Valve: cold water below 50, steam above", ylabel="%", xlabel="Time (min)")
    figure.align_ylabels()
