"""Percentiles of any number of times, in constant memory."""

import math
from collections import Counter
from dataclasses import dataclass, field

_SHORTEST = 1e-6
_BIN_RATIO = 1.02


@dataclass
class Histogram:
    """Counts times in seconds, in bins that are 2 % wide."""

    counts: Counter[int] = field(default_factory=Counter)
    largest: float = 0.0

    def add(self, seconds: float) -> None:
        if math.isfinite(seconds):
            self.counts[math.ceil(math.log(max(seconds, _SHORTEST), _BIN_RATIO))] += 1
            self.largest = max(self.largest, seconds)

    def __add__(self, other: "Histogram") -> "Histogram":
        return Histogram(self.counts + other.counts, max(self.largest, other.largest))

    def tail(self) -> list[tuple[float, float]]:
        """Return each bin's upper edge, with the share of times that are in it or longer."""
        points, left, total = [], self.counts.total(), self.counts.total()
        for index, count in sorted(self.counts.items()):
            points.append((min(_BIN_RATIO**index, self.largest), left / total))
            left -= count
        return points

    def spread(self) -> dict[str, float | None]:
        """Return the median, 99th percentile and maximum; None where nothing was measured."""
        tail = self.tail()
        return {
            name: max((edge for edge, share in tail if share > beyond), default=None)
            for name, beyond in (("p50", 0.5), ("p99", 0.01), ("max", 0))
        }
