"""Control-error metrics and timing statistics, gathered piece by piece."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from plantloop.record.data import Array, RunData

Figures = dict[str, float | None]

_MIN_DECADE = -9
_DECADES = 18
# The number of times that are kept exactly, and the number of bins per decade.
_FINE = (100_000, 2000)
_COARSE = (0, 100)


@dataclass(slots=True)
class ErrorSums:
    """The sums of an error in some unit U, leaving out Bad (NaN) samples."""

    count: int = 0
    sizes: float = 0.0
    squares: float = 0.0
    peak: float = 0.0

    def add(self, error: Array) -> None:
        size = np.abs(error[~np.isnan(error)])
        with np.errstate(over="ignore"):
            self.count += size.size
            self.sizes += float(np.sum(size))
            self.squares += float(np.sum(size**2))
            self.peak = float(size.max(initial=self.peak))

    def figures(self, sample_time: float) -> Figures:
        """Return IAE = Ts·Σ|e| (U·s), ISE = Ts·Σe² (U²·s), RMSE (U) and peak = max|e| (U).

        A figure is None if no sample was Good, or if it overflows.
        """
        figures = {
            "iae": sample_time * self.sizes,
            "ise": sample_time * self.squares,
            "rmse": math.sqrt(self.squares / (self.count or 1)),
            "peak": self.peak,
        }
        return {name: x if self.count and math.isfinite(x) else None for name, x in figures.items()}


class OutputErrors:
    """The errors of each measurement that has a set point of its name, batch by batch."""

    def __init__(self, sample_time: float) -> None:
        self._sample_time = sample_time
        self._sums: dict[str, dict[int, ErrorSums]] = {}

    def add(self, piece: RunData) -> None:
        batches = piece.batch_rows()
        for tag, error in piece.errors().items():
            sums = self._sums.setdefault(tag, {})
            for batch, rows in batches.items():
                sums.setdefault(batch, ErrorSums()).add(error[rows])

    def metrics(self) -> dict[str, list[Figures]]:
        return {
            tag: [{"batch": n, **sums.figures(self._sample_time)} for n, sums in batches.items()]
            for tag, batches in self._sums.items()
        }


def output_metrics(run: RunData) -> dict[str, list[Figures]]:
    """Return, for each measurement that has a set point of its name, the metrics of each batch."""
    errors = OutputErrors(run.header.sample_time)
    errors.add(run)
    return errors.metrics()


class TimingSpread:
    """A distribution of times in seconds. Past 100,000 times, percentiles are accurate to 0.1 %.

    A coarse one is always accurate to 2 %, and so small that thousands can be kept.
    """

    def __init__(self, coarse: bool = False) -> None:
        self.count = 0
        self._max_exact, self._per_decade = _COARSE if coarse else _FINE
        self._exact: list[Array] = []
        self._highest = 0.0
        self._bins = np.zeros(_DECADES * self._per_decade, dtype=np.int64)

    @classmethod
    def total(cls, coarse_ones: Iterable["TimingSpread"]) -> "TimingSpread":
        """Return the combined distribution of several coarse ones."""
        total = cls(coarse=True)
        for each in coarse_ones:
            total.count += each.count
            total._highest = max(total._highest, each._highest)
            total._bins += each._bins
        return total

    def add(self, seconds: Array) -> None:
        measured = seconds[~np.isnan(seconds)]
        self.count += measured.size
        self._highest = float(measured.max(initial=self._highest))
        self._exact = [*self._exact, measured] if 0 < self.count <= self._max_exact else []
        places = (np.log10(measured[measured > 0]) - _MIN_DECADE) * self._per_decade
        size = len(self._bins)
        self._bins += np.bincount(places.clip(0, size - 1).astype(int), minlength=size)

    def histogram(self) -> tuple[Array, Array]:
        """Return the middle of each narrow bin that holds times above zero, and its count."""
        (places,) = self._bins.nonzero()
        middles = 10 ** ((places + 0.5) / self._per_decade + _MIN_DECADE)
        return middles, self._bins[places].astype(float)

    def figures(self) -> Figures:
        """Return the median, 99th percentile and maximum; None where nothing was measured."""
        if not self.count:
            return dict.fromkeys(("p50", "p99", "max"))
        if self._exact:
            median, high = np.percentile(np.concatenate(self._exact), [50, 99])
        else:
            middles, counts = self.histogram()
            below = np.cumsum([self.count - counts.sum(), *counts])
            places = np.searchsorted(below, [0.5 * self.count, 0.99 * self.count])
            median, high = np.minimum(np.append(0, middles)[places], self._highest)
        return {"p50": float(median), "p99": float(high), "max": self._highest}
