"""Puts a comparison in words, alike for the terminal and the page."""

import math
from collections.abc import Sequence
from typing import NamedTuple

from plantloop.experiments.studies.study import PaperComparison, Standing

HEADINGS = ("Quantity", "Paper", "Ours", "Threshold", "Verdict", "Standing")

_VERDICTS = {True: "met", False: "MISSED", None: "reported"}


class VerdictLine(NamedTuple):
    """A comparison as text, in the order of ``HEADINGS``."""

    quantity: str
    paper: str
    ours: str
    threshold: str
    verdict: str
    standing: str


def standing(comparison: PaperComparison) -> Standing:
    """Return a figure's standing. A paper's figure that was missed is "not reproduced"."""
    if comparison.passed is False and comparison.standing != "beyond the paper":
        return "not reproduced"
    return comparison.standing


def line(comparison: PaperComparison) -> VerdictLine:
    """Format a comparison, with as many digits as it takes to tell the figure from its limits."""
    values = (comparison.ours, comparison.low, comparison.high)
    for digits in range(4, 18):
        ours, low, high = spelt = [_number(value, digits) for value in values]
        if len(set(spelt)) == len(set(values)):
            break
    if comparison.passed is None:
        threshold = "-"
    elif comparison.low == -math.inf:
        threshold = f"at most {high}"
    elif comparison.high == math.inf:
        threshold = f"at least {low}"
    else:
        threshold = low if low == high else f"{low} to {high}"
    paper = comparison.paper or "-"
    verdict = _VERDICTS[comparison.passed]
    return VerdictLine(comparison.quantity, paper, ours, threshold, verdict, standing(comparison))


def lines_by_group(comparisons: Sequence[PaperComparison]) -> dict[str, list[VerdictLine]]:
    """Return the lines under each heading, in order of first appearance."""
    groups: dict[str, list[VerdictLine]] = {}
    for comparison in comparisons:
        groups.setdefault(comparison.group, []).append(line(comparison))
    return groups


def summary(comparisons: Sequence[PaperComparison]) -> str:
    """Return how many thresholds were met, and how many figures are not true reproductions."""
    verdicts = [each.passed for each in comparisons if each.passed is not None]
    standings = [standing(each) for each in comparisons]
    text = f"{sum(verdicts)} of {len(verdicts)} thresholds met"
    for word in ("calibrated", "not reproduced"):
        if count := standings.count(word):
            text += f"; {count} {'figure' if count == 1 else 'figures'} {word}"
    return text


def _number(value: float, digits: int) -> str:
    if math.isnan(value):
        return "n/a"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e6 else f"{value:.{digits}g}"
