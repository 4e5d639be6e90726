"""The paper's campaigns and disturbances in full."""

import pytest

from plantloop.experiments.studies.catalogue import run_study
from plantloop.record.report.figures import render

# Summer, winter and overall RMSOD in degF, from an independent calculation.
CALCULATED = {
    "Table II: ANN-EKFMPC, product A": (0.094, 0.079, 0.086),
    "Table III: ANN-EKFMPC, product B": (0.014, 0.084, 0.049),
    "Table II: ANN-MPC, product A": (0.096, 0.083, 0.089),
    "Table III: ANN-MPC, product B": (0.016, 0.073, 0.045),
    "Not in the paper: cascade PI, product A": (0.218, 0.210, 0.214),
    "Not in the paper: cascade PI, product B": (0.197, 0.189, 0.193),
    "Not in the paper: feed preview, product A": (0.014, 0.015, 0.014),
    "Not in the paper: feed preview, product B": (0.013, 0.013, 0.013),
}


@pytest.mark.study
@pytest.mark.timeout(1200)
def test_every_threshold_is_met():
    findings = run_study("kamesh-2017")
    assert findings.missed == []
    # Three for each master and product, nine for each half of Table IV, and the loss of cooling.
    assert sum(each.passed is True for each in findings.comparisons) == 3 * 8 + 9 * 2 + 1

    ours = {(each.group, each.quantity): each.ours for each in findings.comparisons}
    for group, expected in CALCULATED.items():
        means = [ours[group, f"RMSOD (°F), {of} mean"] for of in ("summer", "winter", "overall")]
        assert means == pytest.approx(expected, abs=0.005), group
    for plot in findings.plots:
        assert render(plot.draw).startswith("<svg")
