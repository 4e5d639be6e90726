"""The ranking of a sweep's values by their control error."""

import math
from collections import defaultdict
from typing import Any, NamedTuple

from plantloop.experiments.sweep.cases import SweepRow
from plantloop.experiments.sweep.grid import SweepGrid
from plantloop.experiments.sweep.table import as_text

_NOISE_SEED = "plant.seed"


class BestValue(NamedTuple):
    """Values of the keys that a user can choose, with their mean error over so many cases."""

    values: dict[str, Any]
    error: float
    cases: int


class Ranking:
    """Compares means over draws and seeds: the best single case would only be the luckiest.

    Attributes:
        keys: The varied keys that are neither drawn nor the noise seed.
    """

    def __init__(self, grid: SweepGrid) -> None:
        self.keys = [axis.key for axis in grid.axes if axis.key != _NOISE_SEED]
        self._grid = grid
        self._cases: defaultdict[str, list[int]] = defaultdict(list)
        self._errors: defaultdict[str, dict[int, float]] = defaultdict(dict)

    def take(self, case: int, row: SweepRow) -> None:
        """Add a case to the ranking."""
        self._cases[as_text(self._chosen(case))].append(case)
        for name, value in row.figures.items():
            if row.status == "completed" and name.endswith("_iae") and value is not None:
                self._errors[name][case] = value

    def best(self, name: str) -> BestValue | None:
        """Return the choice with the least of an IAE, among those that never failed or tripped."""
        errors = self._errors.get(name, {})
        means = [
            (math.fsum(errors[case] / len(cases) for case in cases), cases)
            for cases in self._cases.values()
            if all(case in errors for case in cases)
        ]
        if not means or len(self._cases) < 2:
            return None
        error, cases = min(means)
        return BestValue(self._chosen(cases[0]), error, len(cases))

    def _chosen(self, case: int) -> dict[str, Any]:
        values = self._grid.values(case)
        return {key: values[key] for key in self.keys}
